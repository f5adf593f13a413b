"""Markets in exact equilibrium, with buyers whose MWTP is curved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.errors import OptionError, check_option
from hedojax.runtime.progress import shows_progress

_LEVEL = 50.0  # the median home's quality, in the middle market
_QUALITY_SD = 0.35  # of its log, within a market
_INCOME = 60_000.0  # the median
_INCOME_SD = 0.25  # of its log
_WEIGHT = 0.15  # of log quality in Cobb–Douglas utility
_MWTP = 150.0  # the median buyer's at the median level, under constant elasticity
_ANNUALIZE = 0.05


@dataclass(frozen=True)
class Equilibrium:
    """Simulated ``sales``, and their ``buyers``: the same rows, with ``income``.

    Attributes:
        truth: each buyer's true ``rent`` and ``gradient``, in dollars a year.
        elasticity: of MWTP in quality; None for Cobb–Douglas buyers.
    """

    sales: pd.DataFrame
    buyers: pd.DataFrame
    truth: pd.DataFrame
    elasticity: float | None

    def value(self, scale: float) -> pd.Series:
        """What each buyer would pay, a year, to have her home's quality multiplied by ``scale``."""
        if self.elasticity is None:
            return (self.buyers["income"] - self.truth["rent"]) * (1 - scale**-_WEIGHT)
        power = 1 + self.elasticity
        growth = np.expm1(power * np.log(scale)) / power if power else np.log(scale)
        return self.truth["gradient"] * self.buyers["quality"] * growth


@shows_progress("Simulating")
def equilibrium(
    n: int = 12_000,
    seed: int = 0,
    *,
    count: int = 12,
    utility: str = "cobb_douglas",
    elasticity: float = -1.0,
    spread: float = 0.25,
    noise: float = 0.03,
) -> Equilibrium:
    """Simulate markets with fixed stocks of homes, in which richer buyers take the better ones.

    Rents clear each market exactly. Fit ``"log(price) ~ log(quality)"``, which is the true form,
    with ``market="market"`` and ``annualize=0.05``, and then ``"quality ~ 1"``.

    Args:
        n: number of sales, shared evenly among the markets.
        seed: of the random draws.
        count: number of markets.
        utility: ``"cobb_douglas"`` is log(income − rent) + 0.15 log(quality). With
            ``"constant_elasticity"``, money has a fixed value, and MWTP is in proportion to income
            times quality to the power ``elasticity``.
        elasticity: for that, above −1.7 and below zero.
        spread: markets' median log quality lies evenly within this of the middle. It is their
            column ``supply``.
        noise: standard deviation of the error in log sale prices. Buyers do not act on it.
    """
    check_option("utility", utility, ["cobb_douglas", "constant_elasticity"])
    if count < 1 or n < count or min(spread, noise) < 0:
        raise OptionError("Use at least one sale a market, and no negative spread or noise.")
    if not -1.7 < elasticity < 0:
        raise OptionError(f"elasticity={elasticity!r} must lie above -1.7 and below zero.")
    random = np.random.default_rng(seed)
    market = np.repeat(np.arange(count), n // count)
    supply = np.linspace(-spread, spread, count)[market]
    rank = random.normal(size=len(market))
    income = _INCOME * np.exp(_INCOME_SD * rank)
    quality = _LEVEL * np.exp(supply + _QUALITY_SD * rank)

    # Income is a power of quality, so the rent whose slope is each buyer's MWTP is one too.
    power = _INCOME_SD / _QUALITY_SD
    if utility == "cobb_douglas":
        rent = _WEIGHT * income / (_WEIGHT + power)
    else:
        power += 1 + elasticity
        rent = _MWTP * income / _INCOME * (quality / _LEVEL) ** elasticity * quality / power
    price = rent / _ANNUALIZE * np.exp(random.normal(0, noise, len(rent)))
    columns = {"price": price, "market": market + 1, "quality": quality, "supply": supply}
    sales = pd.DataFrame(columns)
    truth = pd.DataFrame({"rent": rent, "gradient": power * rent / quality})
    curved = None if utility == "cobb_douglas" else elasticity
    return Equilibrium(sales, sales.assign(income=income), truth, curved)
