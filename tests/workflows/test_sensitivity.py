from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import MWTP, PRICES, fit_prices


def test_sensitivity_has_a_row_for_every_specification(city):
    firsts = {
        "logs": PRICES,
        "levels": "price ~ crime | tract",
        "bad": "price ~ crime | crime",
    }
    seconds = [MWTP, {"formula": MWTP, "method": "rosen"}]
    options = {"amenity": "crime", "market": "year", "annualize": 0.05, "scale": 0.7}
    result = hj.sensitivity(city.sales, city.buyers, prices=firsts, mwtp=seconds, **options)
    fit, table = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales)), result.table
    assert table["status"].tolist() == ["ok", "ok", "flat likelihood", "ok", "failed", "failed"]
    expected = [fit.coef()["crime"], *fit.confint().loc["crime"], fit.welfare(scale=0.7).mean]
    assert_allclose(table[["slope", "low", "high", "welfare"]].iloc[0], expected)
    assert "absorbed" in table["notes"].iloc[-1]
    assert "3 of 6 specifications" in result.summary()
    assert len(result.plot()) == 2
