"""A saved fit and a page give no sale away, and a stranger's file can only do arithmetic."""

import base64
import io
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.data.formula.expression import Expression
from hedojax.data.formula.plain import untrusted
from hedojax.data.sample import Sample
from tests.demand.test_saved import edit, members

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
RARE = [7, 8, 9]  # the rows of two streets


@pytest.fixture(scope="module")
def sales():
    table = hj.simulate.markets(1500, count=2, noise=0.2).buyers
    table["street"] = [f"Street {i % 12}" for i in range(1500)]
    table.loc[RARE, "street"] = ["1 Larch Lane", "Yew Larch Close", "Yew Larch Close"]
    table.loc[RARE, "market"] = 1
    table["pool"] = np.where(table.index.isin(RARE), table.index - 6.0, 0)
    table["row"] = table.index % 2
    random = np.random.default_rng(0)
    return table.assign(x=random.uniform(0, 9, 1500), y=random.uniform(0, 9, 1500))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.hedojax"


def flat_fit(formula, sales, mwtp="crime ~ 1", **options):
    prices = hj.fit_prices(
        formula, sales, amenity="crime", annualize=0.05, vcov="hetero", **options
    )
    return hj.fit_mwtp(mwtp, sales, prices, method="flat")


def arrays(path):
    content = members(path)
    del content["hedojax.json"]
    return [np.load(io.BytesIO(data)) for data in content.values()]


FORMULAS = {
    "effects": ("crime + log(size) | street", {}),
    "crossed, with slopes": ("crime | street^row + street[size]", {"market": "market"}),
    "dummies with a rare base": ("crime + log(size) + C(street)", {"market": "market"}),
    "sum coding beside effects": ("crime + C(street, Sum) | row", {}),
    "a rare attribute": ("crime + log(size) + pool", {}),
    "flexible": ("flexible(crime) + log(size) + street", {"coordinates": ("x", "y"), "unit": "km"}),
    "kernel": ("smooth(crime, 3) + log(size) + street", {}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[pytest.mark.slow] * (one == "kernel")) for one in FORMULAS]
)
def test_small_groups_are_withheld_and_other_homes_keep_their_values(sales, path, name):
    right, options = FORMULAS[name]
    fit = flat_fit(f"log(price) ~ {right}", sales, **options)
    fit.save(path)
    assert "Larch" not in members(path)["hedojax.json"].decode()
    assert "Larch" not in hj.appraise(fit.prices, change=1, by="street", flexible=False).to_html()
    loaded = hj.load(path).welfare(change=1, population=sales)
    assert loaded.by_household[RARE].isna().all()
    valued = sales[loaded.by_household.notna()]
    assert len(valued) > 1450
    live = fit.welfare(change=1, population=valued)
    assert_allclose(loaded.by_household.dropna(), live.by_household, rtol=1e-7)
    assert loaded.se == pytest.approx(live.se, rel=0.01)

    fit.save(path, allow="small_groups")
    whole = hj.load(path).welfare(change=1, population=sales)
    assert_allclose(whole.by_household, fit.welfare(change=1, population=sales).by_household)


@pytest.mark.parametrize("right", ["| street", "+ C(street)", "+ C(street, Sum)", "+ I(pool == 1)"])
def test_the_price_of_a_lone_sale_moves_no_coefficient_or_effect_in_the_file(sales, path, right):
    found = []
    for factor in (1, 1.5):
        table = sales.copy()
        table.loc[7, "price"] *= factor
        flat_fit(f"log(price) ~ crime + log(size) {right}", table).save(path)
        record = json.loads(members(path)["hedojax.json"])
        numbers = record["estimates"]["prices"]["regressions"][0]["numbers"]
        stored = arrays(path)
        each = [
            stored[numbers[name]["$array"]]
            for name in ("controls", "effects", "terms", "typical rest")
        ]
        found.append(np.concatenate([*each, hj.load(path).prices.coef().iloc[0]]))
    assert_allclose(*found, atol=1e-8)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "right", ["| street + zip", "+ C(street) + C(zip)", "+ C(zip) | street", "+ north | street"]
)
def test_sales_that_alone_link_two_sets_of_effects_are_withheld(sales, path, right, count):
    table = sales.drop(RARE)
    table["zip"] = table.index % 12 // 6
    miscoded = [12, 24, 36][:count]
    table.loc[miscoded, "zip"] = 1
    table["north"] = 1.0 * table["zip"]
    table["w"] = 1 + table.index % 5
    fit = flat_fit(f"log(price) ~ crime + log(size) {right}", table, weights="w")
    fit.save(path)
    loaded = hj.load(path).welfare(change=1, population=table).by_household
    assert loaded[miscoded].isna().all()
    assert loaded[table["street"] != "Street 0"].notna().all()
    live = fit.welfare(change=1, population=table).by_household
    assert_allclose(loaded.dropna(), live[loaded.notna()], rtol=1e-7)


def test_buyers_in_small_groups_are_withheld_too(sales, path):
    for mwtp in ("crime ~ income | street", "crime ~ C(street)"):
        prices = hj.fit_prices(
            "log(price) ~ crime + log(size)", sales, amenity="crime", market="market"
        )
        fit = hj.fit_mwtp(mwtp, sales, prices, method="rosen")
        fit.save(path)
        assert "Larch" not in members(path)["hedojax.json"].decode()
        loaded = hj.load(path)
        assert_allclose(loaded.coef(), fit.coef()[loaded.coef().index])
        values = (one.welfare(change=1, population=sales).mean for one in (loaded, fit))
        assert next(values) == pytest.approx(next(values))


def test_a_gradient_of_a_few_sales_cannot_be_saved(sales, path):
    fit = flat_fit("log(price) ~ crime + crime:pool", sales)
    with pytest.raises(hj.DataError, match="fewer than 5 sales.*allow='small_groups'"):
        fit.save(path)
    assert not path.exists()


def test_no_row_is_named_or_quoted(sales, path):
    table = sales.set_axis([f"{i} Elm Row" for i in sales.index]).round({"price": 0})
    table["lot"] = table["size"] + 0.123
    table.loc["3 Elm Row", ["price", "lot"]] = 487_350_111, 912_345.0
    table.loc["4 Elm Row", "size"] = np.nan
    table.loc["5 Elm Row", "street"] = "STREET"
    table.loc["6 Elm Row", "street"] = "street"
    formula = "price ~ crime + size + center(lot) | street"
    with pytest.warns(hj.DataWarning) as caught:
        fit = flat_fit(formula, table, allow="outlier")
    assert "3 Elm Row: 487350111" in " ".join(str(one.message) for one in caught)
    fit.save(path)
    appraisal = hj.appraise(fit.prices, scale=0.7, by="street")
    answer = hj.benefit_cost(
        {"a": appraisal}, years=5, discount=0.03, coordinates=("x", "y"), unit="km"
    )
    page = answer.to_html()
    for text in (members(path)["hedojax.json"].decode(), appraisal.to_html(), page):
        assert "extreme outlier" in text
        assert not re.search(r"Elm Row|Larch|STREET|487,?350|912,?345", text)
    extremes = table[["crime", "size", "lot"]].agg(["min", "max"]).to_numpy().ravel()
    assert not any(np.isin(array, extremes).any() for array in arrays(path))
    drawn = b"".join(map(base64.b64decode, re.findall(r'base64,([^"]+)', page))).decode()
    assert "5 homes or more" in drawn
    assert "fewer than 5 homes" in page


def test_a_full_disk_leaves_the_earlier_page(sales, tmp_path, monkeypatch):
    appraisal = hj.appraise(flat_fit("log(price) ~ crime", sales).prices, change=1, flexible=False)
    (tmp_path / "a.html").write_text("earlier")

    def disk_full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        appraisal.to_html(tmp_path / "a.html")
    assert [one.read_text() for one in tmp_path.iterdir()] == ["earlier"]


def test_a_file_calls_only_functions_that_are_named_one_by_one(sales, path):
    made = path.with_name("made")
    mkdir = os.mkdir
    for call, contexts in {"os.mkdir": [{"os": os}, 0], "mkdir": [0, globals() | locals()]}.items():
        flat_fit("log(price) ~ crime + own(size)", sales, context={"own": np.log}).save(path)
        edit(path, '"own(size)"', json.dumps(f"log(size + ({call}({made.as_posix()!r}) == size))"))
        edit(path, '["own"]', json.dumps(call.split(".")[:1]))
        for context in contexts:
            with pytest.raises(hj.HedojaxError, match="trust"):
                hj.load(path, context=context).welfare(change=1, population=sales)
        assert not made.exists()
    hj.load(path, context={"mkdir": mkdir}).welfare(change=1, population=sales)
    assert made.exists()


def read_untrusted(factor, sales):
    sample = Sample(sales[:50], "homes")
    with untrusted("Trust it."):
        expression = Expression(factor, sample, {"knots": [60, 90]})
    return expression.evaluate(sample, np.zeros(50, int))


@pytest.mark.parametrize(
    "factor",
    [
        "I(size + I(str)(1)*10**9)",
        "I(size + I('a')*10**9)",
        "I(size + I([0])*10**9)",
        "I(size + I('%9999999999d') % 1)",
        "I(size.astype(str) * 10**9)",
        "I(np.multiply(size.astype(str), 10**9))",
        "I((street + street) * 10**9)",
        "I(street * 10**9)",
        "I(street.fillna('a') * (size * 1e9).astype(int))",
        "I(where(size > 0, street, street) * 10**9)",
        "I(size.astype('U999999999'))",
        "I(size.astype(int).astype('O') ** 10**9)",
        "I(np.power(size, 10**9, dtype='O'))",
        "I(size + I(9) ** I(9) ** I(9))",
        "I(size + 9 ** (10**9 * ([size] != [])))",
        "I(size + ((1 < 2) + (1 < 2)) ** 10**12)",
        "I(size + (1 << 10**10))",
        "I(where(size > 0, 10**30, 2) ** 10**9)",
        "I(size + np.add([[1], [1]], [1, 1]))",
        "I(size + C(street) * 10**9)",
    ],
)
def test_a_strangers_formula_cannot_run_away(sales, factor):
    with pytest.raises(hj.HedojaxError, match="Trust it|should hold numbers"):
        read_untrusted(factor, sales)


@pytest.mark.parametrize(
    "factor",
    [
        "I(size**2 / 10**6 - log(size) / log(2) + np.pi * 2**-0.5)",
        "I((size > 80) & ~(street == 'Street 1'))",
        "I(street.isin(['Street 1', 'Street 2']).astype(int) * size.clip(upper=90))",
        "I(size.between(60, 90, inclusive='left') + size.fillna(0).abs().round(-1))",
        "C(np.where(size > 80, 'large', street), Treatment('large'))",
        "C(street + row.astype(str), contr.sum)",
        "C(np.digitize(size, knots), Poly())",
        "i(row, size, ref=c(0, -1))",
        "bs(log(size), knots=[4.4], degree=2, extrapolation='clip')",
        "np.interp(minimum(size, 90), knots, [0, 1])",
    ],
)
def test_the_usual_formulas_need_no_trust(sales, factor):
    assert read_untrusted(factor, sales) is not None


@pytest.mark.parametrize("zone", ["dateutil/Europe/Warsaw", "Europe/Warsaw", "UTC+05:30"])
def test_markets_in_any_time_zone_and_a_spline_that_would_raise(sales, path, zone):
    table = sales.assign(
        start=pd.to_datetime((2000 + sales["market"]).astype(str)).dt.tz_localize(zone)
    )
    fit = flat_fit(
        "log(price) ~ crime + bs(size, df=4, extrapolation='raise')", table, market="start"
    )
    fit.save(path)
    values = (one.welfare(change=1, population=table).mean for one in (hj.load(path), fit))
    assert next(values) == pytest.approx(next(values))
