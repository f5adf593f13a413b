"""A city whose buyers choose their exposure to violent crime."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hedojax.errors import OptionError
from hedojax.runtime.progress import shows_progress

# Magnitudes follow Bishop and Timmins' (2011) San Francisco estimates, with tastes less dispersed
# so that nobody chooses a negative crime rate.
_SLOPE = -0.1
_SIGMA = 8.0
_INCOME = -0.05
_RACE = {"asian": (0.24, 2.0), "black": (0.04, 12.0), "hispanic": (0.10, 7.0), "white": (0.62, 0.0)}
_HOUSE = {"sqft": 3.5e-4, "baths": 0.02}
_ANNUALIZE = 0.05


@dataclass(frozen=True)
class CityTruth:
    """What `city` was built from.

    Attributes:
        coef: MWTP parameters, named as in a fit of ``"crime ~ income + C(race) | year"``.
        price_coef: log-price coefficients, with a row a year.
        buyers: each buyer's true ``gradient``, ``curvature`` and ``taste``.
    """

    coef: pd.Series
    price_coef: pd.DataFrame
    buyers: pd.DataFrame

    @property
    def slope(self) -> float:
        """Dollars a year per crime per 100,000, for each further crime per 100,000."""
        return float(self.coef["crime"])

    @property
    def sigma(self) -> float:
        """Standard deviation of tastes, in dollars a year per crime per 100,000."""
        return float(self.coef["sigma"])


@dataclass(frozen=True)
class City:
    """Simulated ``sales``, ``buyers`` (the same rows, with income and race) and ``truth``."""

    sales: pd.DataFrame
    buyers: pd.DataFrame
    truth: CityTruth


@shows_progress("Simulating")
def city(
    n: int = 200_000,
    seed: int = 0,
    *,
    years: int = 7,
    tracts: int | None = None,
    noise: float = 0.15,
) -> City:
    """Simulate house sales to buyers who each pick the crime rate that is best for them.

    Log price is linear in crime (per 100,000), floor area and bathrooms, with tract and year
    effects. MWTP is linear, with normal tastes that shift with income ($1,000s) and race. The rest
    of the house is independent of tastes. Rent is 5% of price: fit with ``annualize=0.05``.

    Args:
        n: number of sales.
        seed: of the random draws.
        years: number of markets, from 1994 on.
        tracts: number of tracts; by default one for each 2,000 sales, from 10 to 578.
        noise: standard deviation of the error in log sale prices. Buyers do not act on it.
    """
    tracts = int(np.clip(n // 2000, 10, 578)) if tracts is None else tracts
    if min(n, years, tracts) < 1 or noise < 0:
        raise OptionError("n, years and tracts must be at least 1, and noise zero or more.")
    random = np.random.default_rng(seed)
    year = random.integers(years, size=n)
    tract = random.integers(tracts, size=n)
    trend = np.linspace(0, 1, years)
    crime_coef = -5e-4 - 5e-4 * trend
    sqft = np.round(600 + 3200 * random.beta(2.5, 5, n))
    baths = np.clip(np.round(sqft / 800 + random.normal(0, 0.6, n)), 1, 5)
    tract_effect = 0.2 * special.ndtri((np.arange(tracts) + 0.5) / tracts)
    rest = (12.45 + 0.35 * trend)[year] + tract_effect[tract]
    rest += _HOUSE["sqft"] * sqft + _HOUSE["baths"] * baths

    income = np.round(25 + 300 * random.beta(2, 5, n), 1)
    shares, shifts = np.transpose(list(_RACE.values()))
    race = random.choice(len(_RACE), n, p=shares)
    taste = random.normal(0, _SIGMA, n)
    intercept = 62 - 16 * trend
    beta = crime_coef[year]
    crime = _best_choice(intercept[year] + _INCOME * income + shifts[race] + taste, beta, rest)

    sales = pd.DataFrame(
        {
            "sale_id": np.arange(n),
            "price": np.exp(rest + beta * crime + random.normal(0, noise, n)),
            "year": 1994 + year,
            "tract": 6_001_400_100 + 100 * tract.astype(np.int64),
            "crime": crime,
            "sqft": sqft,
            "baths": baths,
        }
    )
    buyers = sales.assign(
        income=income, race=pd.Categorical.from_codes(race, pd.Index(list(_RACE)))
    )
    labels = pd.Index(1994 + np.arange(years), name="year")
    coef = {"crime": _SLOPE, "income": _INCOME}
    coef |= {
        f"C(race)[T.{name}]": shift - shifts[0] for name, (_, shift) in list(_RACE.items())[1:]
    }
    coef |= {
        f"year[{label}]": value + shifts[0] for label, value in zip(labels, intercept, strict=True)
    }
    gradient = _ANNUALIZE * beta * np.exp(rest + beta * crime)
    truth = CityTruth(
        pd.Series({**coef, "sigma": _SIGMA}),
        pd.DataFrame({"crime": crime_coef, **_HOUSE}, labels),
        pd.DataFrame({"gradient": gradient, "curvature": beta * gradient, "taste": taste}),
    )
    return City(sales, buyers, truth)


def _best_choice(intercept: np.ndarray, beta: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The z at which intercept + slope·z equals annualize·β·exp(rest + βz), by Lambert's W."""
    costless = -intercept / _SLOPE
    scale = _ANNUALIZE * beta**2 / -_SLOPE
    return costless - special.lambertw(scale * np.exp(rest + beta * costless)).real / beta
