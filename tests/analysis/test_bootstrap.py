import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.demand.state import CrossSection
from tests.designs import KNOWN, MWTP, fit_prices, fit_published, linear_markets, repickled


@pytest.fixture(scope="module")
def fit(city):
    return fit_published(MWTP, city.buyers, fit_prices(city.sales))


def test_a_draw_is_the_fit_under_its_weights(city, fit):
    weights = np.random.default_rng([7, 3]).standard_exponential(3000)
    table = city.buyers.sort_values("year", kind="stable").assign(w=weights)
    again = fit_published(MWTP, table, fit_prices(table, weights="w"), weights="w")
    boot = hj.bootstrap(fit, draws=1, seed=7, start=3)
    assert_allclose(boot.draws.loc[3], again.coef(), rtol=1e-8)
    assert boot.welfare(scale=0.7).draws["mean"].item() == pytest.approx(
        again.welfare(scale=0.7).mean
    )


def test_errors_and_bands_agree_with_the_analytic_ones(city, fit):
    boot = hj.bootstrap(fit, draws=400)
    assert_allclose(boot.se(), fit.se(), rtol=0.15)
    assert boot.welfare(scale=0.7).se == pytest.approx(fit.welfare(scale=0.7).se, rel=0.15)
    houses = city.buyers[:20]
    assert_allclose(boot.gradient(houses)["se"], fit.prices.gradient(houses)["se"], rtol=0.15)
    assert boot.curve().eval("`2.5%` < MWTP < `97.5%`").all()


def test_draws_depend_only_on_the_seed_and_their_number(fit):
    whole = hj.bootstrap(fit, draws=10)
    early, late = hj.bootstrap(fit, draws=4, memory=1e-9), hj.bootstrap(fit, draws=6, start=4)
    joined = repickled(late).join(repickled(early))
    pd.testing.assert_frame_equal(joined.draws, whole.draws, check_exact=True)
    assert joined.welfare(scale=0.7).se == whole.welfare(scale=0.7).se
    assert not hj.bootstrap(fit, draws=4, seed=1).draws.equals(early.draws)
    with pytest.raises(hj.OptionError, match="Both runs have draw 0"):
        whole.join(early)


def test_clusters_share_a_weight():
    buyers = linear_markets(200)
    copies = pd.concat([buyers] * 5).reset_index(names="family")
    with pytest.warns(hj.ClusteringWarning, match="2.2 times"):  # the root of five
        fit = fit_published("z ~ x", copies, KNOWN)
    honest = fit_published("z ~ x", buyers, KNOWN).se()
    assert_allclose(hj.bootstrap(fit, draws=400, cluster="family").se(), honest, rtol=0.15)


def test_an_interrupt_keeps_the_draws_so_far(fit, monkeypatch):
    solve, calls = CrossSection.refit, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(CrossSection, "refit", interrupted)
    with pytest.warns(hj.InferenceWarning, match="Interrupted after 3 draws.*start=3"):
        boot = hj.bootstrap(fit, draws=50, memory=1e-9)
    assert list(boot.draws.index) == [0, 1, 2]


def test_draws_with_no_maximum_widen_the_intervals():
    buyers = linear_markets()
    rosen = np.polyfit(buyers["z"], buyers["gradient"], 1)[0]
    buyers["curvature"] += rosen - buyers["curvature"].mean() + 0.01
    with pytest.warns(hj.IdentificationWarning):
        fit = fit_published("z ~ 1", buyers, KNOWN)
    with pytest.warns(hj.InferenceWarning, match="no finite maximum"):
        boot = hj.bootstrap(fit)
    runaway = boot.status == "no finite maximum"
    assert 10 < runaway.sum() < 100
    assert (boot.draws["z"][runaway] == -np.inf).all()
    assert boot.confint().loc["z", "2.5%"] == fit.profile_interval()[0] == -np.inf
    assert boot.confint().loc["sigma", "97.5%"] == np.inf
    assert boot.welfare(change=-1, clip=False).confint().loc["mean", "2.5%"] == -np.inf
    assert f"{runaway.sum()} no finite maximum" in boot.summary()
