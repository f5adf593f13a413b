"""Every ``plot()`` draws the numbers that its result reports, on labelled axes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import hedojax as hj
from tests.designs import KNOWN, MWTP, PRICES, fit_prices, linear_markets, untidy_prices


@pytest.fixture(scope="module")
def fit(city):
    return hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales))


@pytest.fixture(scope="module")
def dots():
    panel = hj.simulate.panel(300, houses=1500, changes=True)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    prices = hj.fit_repeat_sales(panel.sales, bandwidth=1.5, degree=1, annualize=0.05, **names)
    with pytest.warns(hj.ExtrapolationWarning, match="degree=2"):
        return hj.connect_the_dots(
            panel.buyers, prices, buyer="household", time="year", adjust="income"
        )


def rendered(axes):
    for ax in np.ravel(axes):
        ax.figure.draw_without_rendering()
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    return axes


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_xydata().T


def slope_of(ax, label):
    return np.polyfit(*line(ax, label), 1)[0]


def shaded_area(ax):
    """By the shoelace formula."""
    shade = next(one for one in ax.collections if one.get_label() == "Value of the change")
    x, y = shade.get_paths()[0].vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_every_result_with_a_plot_is_drawn_here():
    drawn = {name for name in hj.__all__ if hasattr(getattr(hj, name), "plot")}
    cross_section = {"PriceFit", "MWTPFit", "Welfare", "Diagnosis", "Bootstrap", "Comparison"}
    others = {"Sensitivity", "RepeatSalesFit", "DotsFit", "SlopeBounds"}
    workflows = {"Appraisal", "BenefitCost", "RingFit", "BoundaryFit"}  # see tests/workflows
    assert drawn - workflows == cross_section | others


@pytest.mark.parametrize("formula", [PRICES, PRICES.replace("crime", "smooth(crime, 3)")])
def test_price_functions(city, formula):
    prices = fit_prices(city.sales, formula, at="typical")
    left, right = rendered(prices.plot())
    x, gradient = line(right, "1995")
    houses = city.sales[: len(x)].assign(year=1995, crime=x)
    assert_allclose(gradient, prices.gradient(houses, se=False)["gradient"])
    assert 0.05 * slope_of(left, "1995") == pytest.approx(gradient.mean(), rel=0.05)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_pooled_fit_has_a_curve_for_each_category(city):
    sales = city.sales.assign(year=city.sales["year"].astype(str).replace("1994", "_early"))
    formula = "log(price) ~ crime:C(year) + sqft | year"
    prices = fit_prices(sales, formula, market=None)
    left, right = rendered(prices.plot())
    assert legend(left) == ["1995", "1996", "1997", "_early"]
    for (year, own), price, gradient in zip(
        sales.groupby("year"), left.lines, right.lines, strict=False
    ):
        x, y = price.get_xydata().T
        assert_allclose(
            gradient.get_ydata(), 0.05 * prices.coef()[f"crime:C(year)[{year}]"].item() * y
        )
        assert np.interp(own["crime"].mean(), x, np.log(y)) == pytest.approx(
            np.log(own["price"]).mean()
        )


def test_many_markets_still_have_a_key():
    prices = untidy_prices(hj.simulate.markets(2000, count=40).sales)
    named = legend(rendered(prices.plot())[0])
    assert (named[0], named[-1], len(named)) == ("1", "40", 12)


def test_repeat_sales(dots):
    left, right = rendered(dots.prices.plot())
    assert legend(left) == [str(year) for year in range(1989, 2006)]
    x, gradient = right.lines[8].get_xydata().T
    houses = dots.state.purchases.sample.frame[: len(x)].assign(year=1997, ozone=x)
    assert_allclose(gradient, dots.prices.gradient(houses, se=False)["gradient"])
    assert 0.05 * left.lines[8].get_ydata()[-1] == pytest.approx(integrate.trapezoid(gradient, x))


def test_a_typical_buyer(fit):
    ax = rendered(fit.plot())
    assert slope_of(ax, "MWTP") == pytest.approx(fit.coef()["crime"])
    z, gradient = line(ax, "Her choice")
    assert np.interp(z, *line(ax, "MWTP")) == pytest.approx(gradient)
    assert np.interp(z, *line(ax, "Price gradient")) == pytest.approx(gradient, rel=1e-4)


def test_welfare(city, fit):
    value = fit.welfare(scale=0.9, clip=False)
    bars = rendered(value.plot()).patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(98, abs=0.1)
    ax = rendered(value.plot(kind="area"))
    her = city.buyers["crime"] == line(ax, "Her choice")[0].item()
    assert shaded_area(ax) == pytest.approx(value.by_household[her].item())


def test_diagnosis(fit):
    diagnosis = fit.diagnose()
    profile, tastes, curvature = rendered(diagnosis.plot())
    assert_allclose(profile.lines[0].get_ydata(), diagnosis.profile)
    assert np.polyfit(*tastes.lines[0].get_xydata().T, 1)[0] == pytest.approx(1, abs=0.05)
    assert_allclose(line(curvature, "ML slope")[1], fit.coef()["crime"])


def test_bootstrap(fit, dots):
    for boot in (hj.bootstrap(fit, draws=3), hj.bootstrap(dots, draws=3)):
        assert_allclose(rendered(boot.plot()).lines[0].get_ydata(), boot.curve()["MWTP"])


def test_comparison(city, fit):
    flat = hj.fit_mwtp(MWTP, city.buyers, fit.prices, method="flat")
    ax = rendered(hj.compare([fit, flat], scale=0.7).plot(bins=1))
    assert line(ax, "ml")[1] == pytest.approx(fit.welfare(scale=0.7).median)
    assert line(ax, "flat")[1] == pytest.approx(flat.welfare(scale=0.7).median)


def test_sensitivity(city, fit):
    result = hj.sensitivity(city.buyers, prices=fit.prices, mwtp=MWTP, amenity="crime", scale=0.7)
    slope, value = rendered(result.plot())
    assert slope.lines[0].get_xdata() == pytest.approx(fit.coef()["crime"])
    assert value.lines[0].get_xdata() == pytest.approx(fit.welfare(scale=0.7).mean)
    assert slope.get_yticklabels()[0].get_text() == "P1 M1"
    stages = {"prices": {"logs": fit.prices}, "mwtp": {"base": MWTP}}
    named = hj.sensitivity(city.buyers, amenity="crime", **stages)
    assert rendered(named.plot()).get_yticklabels()[0].get_text() == "logs / base"
    assert "logs / base" in named.summary()


def test_bounds():
    buyers = linear_markets()
    bounds = hj.bound_slope("z ~ x", buyers, KNOWN)
    points = rendered(bounds.plot()).lines[0].get_xydata()
    assert_allclose(points, bounds.markets[["amenity", "gradient"]])


def test_households(dots):
    ok = dots.curves.query("status == 'ok'")
    median = rendered(dots.plot())[0].lines[0].get_xdata()[0]
    assert median == np.quantile(ok["mwtp"], 0.5, method="inverted_cdf")
    everybody = rendered(dots.plot(kind="curves")).lines[0].get_xydata().T
    assert np.polyfit(*everybody, 1) == pytest.approx(ok[["slope", "intercept"]].mean().tolist())
    assert len(rendered(dots.plot(by="race")).lines) == 4

    ax = rendered(dots.plot(household=ok.index[3]))
    assert slope_of(ax, "MWTP") == pytest.approx(ok["slope"].iloc[3])
    assert slope_of(ax, "Purchases") == pytest.approx(ok["slope"].iloc[3])
    value = dots.welfare(change=1, clip=False)
    ax = rendered(value.plot(kind="area"))
    household = int(ax.get_legend().get_title().get_text().split()[1])
    assert shaded_area(ax) == pytest.approx(abs(value.by_household[household]))
