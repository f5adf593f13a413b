"""Houses that sell more than once, and households that buy more than once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.errors import OptionError
from hedojax.runtime.progress import shows_progress

# Magnitudes follow Bishop and Timmins' (2018) ozone estimates, in dollars a year.
_YEARS = np.arange(1991, 2004)
_CURVATURE = 40.0
_CHILD = -70.0
_INCOME = -1.5
_RACE = {
    "asian": (0.26, -10.0),
    "black": (0.03, 30.0),
    "hispanic": (0.13, 20.0),
    "white": (0.58, 0.0),
}


@dataclass(frozen=True)
class Panel:
    """Simulated ``sales`` and ``buyers``, and the ``truth``.

    Attributes:
        sales: ``house``, ``year``, ``ozone`` and ``price``.
        buyers: a row a purchase: ``household``, ``year``, ``ozone``, ``race``, ``children`` and
            ``income`` ($1,000s), with the true ``gradient`` and ``curvature``.
        truth: each household's ``intercept`` at its first purchase, and its ``slope``.
    """

    sales: pd.DataFrame
    buyers: pd.DataFrame
    truth: pd.DataFrame


@shows_progress("Simulating")
def panel(
    households: int = 6000,
    seed: int = 0,
    *,
    houses: int = 100_000,
    purchases: int = 2,
    changes: bool = False,
    heterogeneity: float = 0.4,
    noise: float = 3000.0,
    extra_years: int = 2,
) -> Panel:
    """Simulate repeat sales and repeat buyers who choose their days of high ozone, 1991–2003.

    Each year's gradient is linear in ozone, and they are parallel. Better houses have cleaner air,
    which differencing removes. Rent is 5% of price: fit with ``annualize=0.05``.

    Args:
        households: how many; each makes ``purchases`` in different years.
        houses: how many; each sells twice. They are not the households' own.
        changes: let children and income, which shift MWTP, change between purchases.
        heterogeneity: slopes are spread evenly within this share of −200.
        noise: standard deviation of the error in sale prices, in dollars.
        extra_years: of sales before the first purchase and after the last. With none, as in most
            real data, a local-linear gradient is biased at both ends.
    """
    if not (isinstance(extra_years, int | np.integer) and extra_years >= 0):
        raise OptionError(f"extra_years={extra_years!r} must be a whole number, zero or more.")
    if (
        min(households, houses) < 1
        or not 1 <= purchases <= len(_YEARS)
        or not 0 <= heterogeneity < 1
    ):
        raise OptionError(
            "Use at least one household and house, 1 to 13 purchases, and heterogeneity from 0 to "
            "1."
        )
    random = np.random.default_rng(seed)
    shape = (households, purchases)
    year = _distinct(random, _YEARS, *shape)
    shares, shifts = np.transpose(list(_RACE.values()))
    race = random.choice(len(_RACE), households, p=shares)
    slope = -200 * random.uniform(1 - heterogeneity, 1 + heterogeneity, households)
    later = changes * (np.arange(purchases) > 0)
    births = np.cumsum(later * (random.random(shape) < 0.35), axis=1)
    children = np.minimum(random.integers(2, size=(households, 1)) + births, 2)
    raises = np.cumsum(later * random.uniform(-10, 30, shape), axis=1)
    income = np.round(random.uniform(70, 130, (households, 1)) + raises, 1)
    usual = random.uniform(4.5, 7.5, households)  # its choice in 1997, without children
    own = _level(1997) + (_CURVATURE - slope) * usual + shifts[race]
    intercept = own[:, None] + _CHILD * children + _INCOME * (income - 100)
    ozone = (intercept - _level(year)) / (_CURVATURE - slope[:, None])
    buyers = pd.DataFrame(
        {
            "household": np.repeat(np.arange(households), purchases),
            "year": year.ravel(),
            "ozone": ozone.ravel(),
            "race": pd.Categorical.from_codes(np.repeat(race, purchases), pd.Index(list(_RACE))),
            "children": children.ravel(),
            "income": income.ravel(),
            "gradient": (_level(year) + _CURVATURE * ozone).ravel(),
            "curvature": _CURVATURE,
        }
    )
    truth = pd.DataFrame({"intercept": intercept[:, 0], "slope": slope}).rename_axis("household")
    return Panel(_sales(random, houses, noise, extra_years), buyers, truth)


def _level(year: np.ndarray | int) -> np.ndarray:
    """The gradient at zero ozone: clean air gets dearer every year."""
    return -900 - 45.0 * (np.asarray(year) - 1997)


def _distinct(random: np.random.Generator, years: np.ndarray, rows: int, count: int) -> np.ndarray:
    return np.sort(random.permuted(np.tile(years, (rows, 1)), axis=1)[:, :count], axis=1)


def _sales(random: np.random.Generator, houses: int, noise: float, extra: int) -> pd.DataFrame:
    year = _distinct(random, np.arange(_YEARS[0] - extra, _YEARS[-1] + extra + 1), houses, 2)
    usual = random.uniform(1, 10, (houses, 1))
    ozone = usual + random.uniform(-1, 1, year.shape)
    quality = 650_000 - 15_000 * usual + random.uniform(-120_000, 120_000, usual.shape)
    rent = _level(year) * ozone + _CURVATURE * ozone**2 / 2
    price = quality + 12_000 * (year - 1997) + rent / 0.05 + random.normal(0, noise, year.shape)
    columns = {"year": year.ravel(), "ozone": ozone.ravel(), "price": price.ravel()}
    return pd.DataFrame({"house": np.repeat(np.arange(houses), 2), **columns})
