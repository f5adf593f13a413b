import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, linear_markets


def test_compare_sets_gainers_and_losers_apart():
    buyers = linear_markets().assign(step=np.tile([2.0, -1.0, 0.0, 3.0], 250))
    fits = [hj.fit_mwtp("z ~ x", buyers, KNOWN, method=method) for method in ("ml", "flat")]
    comparison = hj.compare(fits, change="step")
    assert_allclose(comparison.se()["ml"], fits[0].se())
    table, losers = comparison.welfare(), buyers.query("step < 0")
    assert table["households"].tolist() == [1000, 1000, 500, 500, 250, 250]
    assert table.loc[("losers", "flat"), "per unit"] == pytest.approx(-losers["gradient"].mean())
    values = fits[0].welfare(change="step").by_household[buyers["step"] > 0]
    assert_allclose(
        table.loc[("gainers", "ml"), ["mean", "sd"]], [values.mean(), values.std(ddof=0)]
    )
