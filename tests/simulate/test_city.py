"""The simulated city is in the equilibrium that its truth describes."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import MWTP, fit_prices


def test_city_slope_is_within_sampling_error():
    errors = []
    for seed in range(6):
        city = hj.simulate.city(25_000, seed)
        fit = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales))
        errors.append((fit.coef() - city.truth.coef) / fit.se())
        assert city.buyers["crime"].min() > 0
    errors = pd.DataFrame(errors)
    assert errors.abs().max(axis=None) < 4
    assert abs(errors["crime"].mean()) < 3 / np.sqrt(6)


def test_city_buyers_are_at_their_optimum(city):
    buyers, truth = city.buyers, city.truth
    shifts = buyers["race"].astype(str).map(lambda r: truth.coef.get(f"C(race)[T.{r}]", 0))
    shifts += buyers["year"].map(lambda year: truth.coef[f"year[{year}]"])
    mwtp = shifts + truth.coef["income"] * buyers["income"] + truth.slope * buyers["crime"]
    assert_allclose(mwtp + truth.buyers["taste"], truth.buyers["gradient"], rtol=1e-9)
