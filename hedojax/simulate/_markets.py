"""Markets less tidy than the papers'. Nothing here is shared with the estimators."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.errors import OptionError, check_option
from hedojax.runtime.progress import shows_progress

_SLOPE = -0.6
_INTERCEPT = 12.0
_SIGMA = 4.0
_INCOME = -0.03
_RENT = 5000.0  # a year, for a house of median size where there is no crime
_SIZE_SD = 0.4  # of its log
_ANNUALIZE = 0.05
_POOL = 10  # candidate tracts for each that is sampled
_DEPARTURES = ("rest_of_house", "market_tastes", "tracts", "noisy_gradients")


@dataclass(frozen=True)
class MarketsTruth:
    """What `markets` was built from.

    Attributes:
        slope: of MWTP, in dollars a year per unit of crime, for each further unit.
        markets: each market's log-price coefficient on ``crime``, and its ``taste`` shock.
        buyers: each buyer's true ``gradient`` and ``curvature``.
    """

    slope: float
    markets: pd.DataFrame
    buyers: pd.DataFrame


@dataclass(frozen=True)
class Markets:
    """Simulated ``sales``, ``buyers`` (the same rows, with ``income``) and ``truth``."""

    sales: pd.DataFrame
    buyers: pd.DataFrame
    truth: MarketsTruth


@shows_progress("Simulating")
def markets(
    n: int = 20_000,
    seed: int = 0,
    *,
    count: int = 10,
    spread: float = 0.0015,
    noise: float = 0.02,
    size_taste: float = 0.0,
    size_elasticity: float = 0.0,
    market_taste: float = 0.0,
    pass_through: float = 0.0,
    tract_size: int = 1,
    tract_noise: float = 0.0,
    unseen_quality: float = 0.0,
    shifter: bool = False,
) -> Markets:
    """Simulate buyers who pick a level of crime in markets whose gradients differ.

    The slope of MWTP is −0.6, and tastes have a standard deviation of 4. By default the papers'
    assumptions hold. Fit ``"log(price) ~ crime + log(size)"`` with ``market="market"`` and
    ``annualize=0.05``, and then ``"crime ~ income"``.

    Args:
        n: number of sales, shared evenly among the markets and rounded down to whole tracts.
        seed: of the random draws.
        count: number of markets.
        spread: their log-price coefficients on crime lie evenly within this of −0.0035.
        noise: standard deviation of the error in log sale prices. Buyers do not act on it.
        size_taste: how much more a buyer dislikes crime if she wants a house one standard
            deviation larger.
        size_elasticity: how far buyers take smaller houses where space is dearer, from 0 to 1.
        market_taste: standard deviation of a shock to MWTP that a market's buyers share.
        pass_through: the share of that shock which passes into the market's gradient.
        tract_size: sales that share one level of crime.
        tract_noise: standard deviation of a further error in log prices, which they share too.
        unseen_quality: standard deviation of one more, which is correlated with crime. The sales
            then have an ``instrument``, which moves crime and is independent of that error.
        shifter: add a column ``supply``, which shifts each market's gradient and not its tastes.
    """
    if min(count, tract_size) < 1 or n < count * tract_size:
        raise OptionError("Use at least one market and one sale a tract, and a tract a market.")
    if min(noise, market_taste, tract_noise, unseen_quality) < 0 or not 0 <= size_elasticity <= 1:
        raise OptionError("Standard deviations are zero or more, and size_elasticity is 0 to 1.")
    if not 0 <= spread < 0.0035:
        raise OptionError("spread must lie from 0 up to 0.0035, so that crime lowers every price.")
    random = np.random.default_rng(seed)
    shocks = random.normal(0, market_taste, count)
    betas = -0.0035 + np.linspace(spread, -spread, count) + pass_through * shocks / _RENT
    tracts = n // (count * tract_size)

    def one_market(beta: float, shock: float) -> _Choices:
        if tract_size == 1:
            return _choose(random, tracts, beta, shock, size_taste, size_elasticity)
        pool = _choose(
            random, _POOL * tracts * tract_size, beta, shock, size_taste, size_elasticity
        )
        return _sorted_into_tracts(random, pool, tracts, tract_size)

    crime, size, income = np.concatenate(list(map(one_market, betas, shocks)), axis=1)
    market = np.repeat(np.arange(count), tracts * tract_size)
    tract = np.repeat(np.arange(count * tracts), tract_size)
    beta = betas[market]
    rent = _RENT * size * np.exp(beta * crime)
    error = (
        random.normal(0, noise, len(rent)) + random.normal(0, tract_noise, count * tracts)[tract]
    )
    extra = {}
    if unseen_quality:  # two independent parts of each buyer's taste
        taste = beta * rent - _SLOPE * crime - _INTERCEPT - _INCOME * (income - 110)
        other = random.normal(size=len(rent))
        error += unseen_quality * (taste / _SIGMA + other) / np.sqrt(2)
        extra["instrument"] = (taste / _SIGMA - other) / np.sqrt(2)
    if shifter:
        extra["supply"] = np.linspace(-1, 1, count)[market]
    sales = pd.DataFrame(
        {
            "price": rent / _ANNUALIZE * np.exp(error),
            "market": market + 1,
            "tract": tract + 1,
            "crime": crime,
            "size": 1800 * size,
            **extra,
        }
    )
    labels = pd.RangeIndex(1, count + 1, name="market")
    truth = MarketsTruth(
        _SLOPE,
        pd.DataFrame({"crime": betas, "taste": shocks}, labels),
        pd.DataFrame({"gradient": beta * rent, "curvature": beta**2 * rent}),
    )
    return Markets(sales, sales.assign(income=income), truth)


def departure(name: str, seed: int = 0, *, n: int = 20_000, strength: float = 1.0) -> Markets:
    """`markets` with one of the departures that `fit_mwtp` checks for, or with all of them.

    Args:
        name: ``"rest_of_house"``, ``"market_tastes"``, ``"tracts"``, ``"noisy_gradients"``,
            ``"all"`` or ``"none"``.
        seed, n: as in `markets`.
        strength: scales the departure. At zero it is absent.
    """
    check_option("name", name, ["none", *_DEPARTURES, "all"])
    if not strength >= 0:
        raise OptionError(f"strength={strength!r} must be zero or more.")
    rest, tastes, tracts, noisy = (strength * (name in (one, "all")) for one in _DEPARTURES)
    many = name in ("noisy_gradients", "all")
    return markets(
        n,
        seed,
        count=40 if many else 10,
        noise=0.1 * noisy if many else 0.02,
        size_taste=3 * rest,
        size_elasticity=0.7 * min(4 * rest, 1),
        market_taste=1.5 * tastes,
        pass_through=0.3,
        tract_size=1 + round(49 * tracts),
        tract_noise=0.01 * tracts,
    )


class _Choices(NamedTuple):
    """An entry for each buyer. ``size`` is relative to the median, and ``income`` in $1,000s."""

    crime: np.ndarray
    size: np.ndarray
    income: np.ndarray


def _choose(
    random: np.random.Generator,
    n: int,
    beta: float,
    shock: float,
    size_taste: float,
    size_elasticity: float,
) -> _Choices:
    """Each buyer takes the level of crime at which her MWTP equals the gradient of her rent."""
    wants_space = random.normal(size=n)
    income = np.round(25 + 300 * random.beta(2, 5, n), 1)
    taste = random.normal(shock, _SIGMA, n) - size_taste * wants_space
    intercept = _INTERCEPT + _INCOME * (income - 110) + taste
    without_crime = beta * _RENT * np.exp(_SIZE_SD * wants_space)
    rate = (1 - size_elasticity) * beta
    crime = (without_crime - intercept) / _SLOPE
    for _ in range(8):  # Newton's method, from above the root
        gradient = without_crime * np.exp(rate * crime)
        crime -= (intercept + _SLOPE * crime - gradient) / (_SLOPE - rate * gradient)
    size = np.exp(_SIZE_SD * wants_space - size_elasticity * beta * crime)
    return _Choices(crime, size, income)


def _sorted_into_tracts(
    random: np.random.Generator, pool: _Choices, tracts: int, tract_size: int
) -> _Choices:
    """Buyers who want nearly the same level form a tract. A random few of those are sampled."""
    neighbours = np.argsort(pool.crime).reshape(-1, tract_size)
    sampled = random.choice(neighbours, tracts)
    crime = np.repeat(pool.crime[sampled].mean(axis=1), tract_size)
    return _Choices(crime, pool.size[sampled].ravel(), pool.income[sampled].ravel())
