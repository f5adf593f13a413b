"""Real sales, against results from a separate NumPy implementation."""

import numpy as np
import pytest

import hedojax as hj
from tests.designs import fit_published


def first_stage(lucas, expected, model):
    return hj.fit_prices(
        model["prices"], lucas, at=model.get("at", "fitted"), vcov="hetero", **expected["common"]
    )


def test_first_stage(lucas, expected):
    reference = expected["first_stage_log_linear"]
    prices = hj.fit_prices(reference["formula"], lucas, vcov="hetero", **expected["common"])
    for year, row in reference["age"].items():
        assert prices.coef().loc[int(year), "age"] == pytest.approx(row["coef"], rel=1e-6)
        assert prices.se().loc[int(year), "age"] == pytest.approx(row["se"], rel=1e-6)
        assert prices.by_market().loc[int(year), "nobs"] == row["nobs"]
    assert prices.nobs + sum(prices.dropped.values()) == len(lucas)


@pytest.mark.parametrize("number", range(5))
@pytest.mark.slow
def test_second_stage(lucas, expected, number):
    model = expected["second_stage"][number]
    prices = first_stage(lucas, expected, model)
    rel = 1e-4 if "smooth" in model["prices"] else 1e-6
    means = prices.gradient(lucas).mean()
    assert means["gradient"] == pytest.approx(model["mean_gradient"], rel=rel)
    assert means["curvature"] == pytest.approx(model["mean_curvature"], rel=rel)
    if not model["finite_maximum"]:
        with pytest.raises(hj.NotIdentifiedError, match="no finite maximum") as caught:
            fit_published(model["mwtp"], lucas, prices)
        assert caught.value.rosen_slope > caught.value.mean_curvature
        return
    fit = fit_published(model["mwtp"], lucas, prices, vcov="iid", first_stage_error=False)
    rosen = fit_published(model["mwtp"], lucas, prices, method="rosen", first_stage_error=False)
    ours = {
        "slope": fit.coef()["age"],
        "slope_se_given_first_stage": fit.se()["age"],
        "sigma": fit.coef()["sigma"],
        "loglik": fit.loglik,
        "rosen_slope": rosen.coef()["age"],
        "mean_welfare_change_minus_10": fit.welfare(change=-10).mean,
    }
    gradient = prices.gradient(lucas, se=False)["gradient"].to_numpy()
    if (gradient > 0).any():  # the recorded value lets those households' curves run on
        line = gradient[:, None] + ours["slope"] * -np.linspace(0.005, 9.995, 1000)
        run_on = np.where(gradient[:, None] > 0, line, np.minimum(line, 0))
        held = np.minimum(line, np.maximum(gradient, 0)[:, None])
        ours["mean_welfare_change_minus_10"] -= 10 * (run_on - held).mean()
    assert ours == pytest.approx({name: model[name] for name in ours}, rel=rel)
    assert fit.nobs == len(lucas)
    with pytest.warns(hj.HedojaxWarning) as caught:
        both = fit_published(model["mwtp"], lucas, prices)
    assert "misses some of its shape" in str(caught.pop(hj.ClusteringWarning).message)
    assert both.se()["age"] == pytest.approx(model["slope_se_both_stages"], rel=0.01)
