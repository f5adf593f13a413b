"""How these files were made. They stand for users' files, so are never made again.

``run/`` is from commit 3923342: ``hedojax fit sales.csv ... --out run``, less its other files.
"""

import json
import warnings
from pathlib import Path

import hedojax as hj

HERE = Path(__file__).parent
FITS = {
    "regression": (
        "log(price) ~ bs(crime, df=3) + scale(sqft) + C(baths) | tract + race",
        "crime ~ income + crime:center(income) | year",
    ),
    "kernel": ("log(price) ~ smooth(crime, 3) + sqft", "crime ~ income"),
}


def main():
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    sales = hj.read_table(HERE / "sales.csv")
    expected = {}
    for name, (first, second) in FITS.items():
        prices = hj.fit_prices(first, sales, amenity="crime", market="year", annualize=0.05)
        fit = hj.fit_mwtp(second, sales, prices, method="rosen", cluster="sale_id")
        fit.save(HERE / f"{name}.hedojax")
        value = fit.welfare(scale=0.7, population=sales[:100])
        expected[name] = {
            "coef": fit.coef().to_dict(),
            "confint": fit.confint()["2.5%"].to_dict(),
            "value": [value.mean, value.se],
            "summary": str(fit.summary()),
        }
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
