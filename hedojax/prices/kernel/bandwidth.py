"""Choosing a bandwidth. All bandwidths here are in standard deviations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from hedojax.core.kernel import kernel_cells
from hedojax.errors import (
    Caution,
    DataError,
    DataWarning,
    HedojaxError,
    OptionError,
    argument,
    did_you_mean,
    routine,
    warn_and_note,
)

LIKELIHOOD = "likelihood"
RULES = {
    "rule": "the rule of thumb for a gradient",
    "cv": "leave-one-out cross-validation",
    "monotone": "the smallest at which the gradient is monotone",
    "one-sign": "the smallest at which the gradient keeps one sign",
    LIKELIHOOD: "the rule for the likelihood, which aims at P''",
}
SHAPES = ("monotone", "one-sign")  # the rules that ask for a shape
NARROWEST = 0.05
WIDEST = 10.0
MAX_CELLS = 2**16


def check_bandwidth(value: object, error: type[HedojaxError] = OptionError) -> float | str:
    """The user's bandwidth as a number or a rule's name."""
    if isinstance(value, str) and value in RULES:
        return value
    if isinstance(value, int | float | np.number) and value is not True and 0 < value < np.inf:
        return float(value)
    raise error(
        f"{argument('bandwidth', value)} must be a positive number of standard deviations, or one "
        f"of {', '.join(map(repr, RULES))}.{did_you_mean(value, RULES)}"
    )


class TooNarrowError(DataError):
    """A bandwidth needs a finer grid than the sales' range allows. Searches start above it."""


class Chosen(NamedTuple):
    """A bandwidth, and how it was found if the user did not give it."""

    value: float
    how: str = ""

    @classmethod
    def by(cls, rule: str, value: float, narrowest: float) -> "Chosen":
        """By one of the `RULES`, which could go no lower than ``narrowest``."""
        how = RULES[rule]
        if value > WIDEST - 1e-6:
            how += ", at the top of its range"
        elif value < 1.011 * narrowest:
            how += ", at the bottom of its range"
        return cls(float(value), how)

    def describe(self, units: list[float], name: str) -> str:
        """With its sizes in ``units`` of the variable."""
        low = f"{min(units):.4g}"
        high = f"{max(units):.4g}"
        size = low if low == high else f"{low} to {high}"
        text = f"{self.value:.4g} sd ({size} units of {name})"
        return f"{text}, {self.how}" if self.how else text


@dataclass(frozen=True)
class Extent:
    """How a variable's values lie. ``bulk`` runs from their 1st to their 99th percentile."""

    low: float
    high: float
    bulk: tuple[float, float]
    sd: float
    gap: float  # the widest step between values in the bulk
    distinct: int

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray | None = None) -> "Extent":
        ordered = np.sort(values)
        distinct = ordered[np.append(True, ordered[1:] > ordered[:-1])]
        sd = values.std(ddof=1)
        ranks = -(-len(values) * np.array([1, 99]) // 100)  # rounded up
        low, high = ordered[ranks - 1]
        if counts is not None and (counts != 1).any():
            squares = counts @ (values - np.average(values, weights=counts)) ** 2
            sd = np.sqrt(squares / (counts.sum() - 1))
            low, high = np.quantile(values, [0.01, 0.99], method="inverted_cdf", weights=counts)
        first, last = np.searchsorted(distinct, [low, high])
        gap = np.diff(distinct[first : last + 1]).max(initial=0)
        return cls(distinct[0], distinct[-1], (low, high), sd, gap, len(distinct))

    @property
    def narrowest(self) -> float:
        """Below half the widest gap, a value would have no neighbours."""
        return min(max(NARROWEST, self.gap / self.sd / 2), WIDEST / 2)

    def in_bulk(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.bulk[0]) & (values <= self.bulk[1])

    def warn_of_outlier(self, name: str, where: str = "") -> list[str]:
        if not 0 < self.bulk[1] - self.bulk[0] < self.sd:
            return []
        return warn_and_note(
            Caution(
                f"{name!r}{where} runs from {self.low:g} to {self.high:g}, but 98% of it lies "
                f"between {self.bulk[0]:g} and {self.bulk[1]:g}.",
                f"Outliers set its standard deviation ({self.sd:g}), and so the bandwidth. Check "
                "those sales.",
            ),
            DataWarning,
        )


def cells_for(
    extents: list[Extent], bandwidth: np.ndarray, most: int = MAX_CELLS
) -> tuple[int, ...]:
    """The grid's size for variables that lie so, at ``bandwidth`` in their own units."""
    cells = kernel_cells(np.transpose([(s.low, s.high) for s in extents]), bandwidth)
    if math.prod(cells) > most:
        spans = " by ".join(
            f"{(s.high - s.low) / h:,.0f}" for s, h in zip(extents, bandwidth, strict=True)
        )
        raise TooNarrowError(
            f"The bandwidth is too narrow: the sales span {spans} bandwidths. Widen it, or leave "
            "out sales with extreme values of the amenity."
        )
    return cells


def plug_in_terms(
    z: np.ndarray, y: np.ndarray, counts: np.ndarray, extent: Extent, degree: int
) -> np.ndarray:
    """Constants of the slope's summed squared error, V/h³ + B·h⁴, from a quartic fit to the bulk.

    This is Fan and Gijbels' rule of thumb, plus the bias that a local line takes from a bell-shaped
    density of sales.
    """
    keep = extent.in_bulk(z)
    u = (z[keep] - np.average(z, weights=counts)) / extent.sd
    y = y[keep]
    w = counts[keep]
    design = np.vander(u, min(5, extent.distinct), increasing=True)
    pilot = Polynomial(np.linalg.lstsq((design.T * w) @ design, (w * y) @ design)[0])
    variance = np.average((y - pilot(u)) ** 2, weights=w) * np.ptp(u) / (4 * math.sqrt(math.pi))
    bias = pilot.deriv(3)(u) / 2
    if degree == 1:
        bias -= u * pilot.deriv(2)(u)
    return np.array([variance, w @ bias**2])


def plug_in(terms: np.ndarray, degree: int, narrowest: float) -> float:
    """The bandwidth that minimises the error with those `plug_in_terms`."""
    best = (0.75 * terms[0] / terms[1]) ** (1 / 7) if terms[1] > 0 else WIDEST
    # A local cubic needs half as much again for its slope to be as steady.
    return float(np.clip(best * (1.5 if degree == 3 else 1), narrowest, WIDEST))


def has_shape(rule: str, gradient: np.ndarray, curvature: np.ndarray, span: float) -> bool:
    """Whether a gradient, read closely over a range of length ``span``, meets the rule."""
    values = gradient if rule == "one-sign" else curvature * span
    rounding = 1e-9 * np.abs(gradient).max()
    return bool((values >= -rounding).all() or (values <= rounding).all())


def smallest(holds: Callable[[float], bool], low: float, high: float = WIDEST) -> float | None:
    """The first bandwidth at which a rule holds, in steps of a quarter and then to within 0.5%."""
    below = None
    for above in np.geomspace(low, high, math.ceil(math.log(high / low, 1.25)) + 1):
        if holds(above):
            while below is not None and above > 1.005 * below:
                middle = math.sqrt(below * above)
                if holds(middle):
                    above = middle
                else:
                    below = middle
            return float(above)
        below = above
    return None


def narrowest_on_a_grid(lay_out: Callable[[float], object], low: float) -> float:
    """The first bandwidth from ``low`` up for which ``lay_out`` raises no `TooNarrowError`."""

    def fits(bandwidth: float) -> bool:
        try:
            lay_out(bandwidth)
        except TooNarrowError:
            return False
        return True

    return smallest(fits, low) or WIDEST


def minimiser(score: Callable[[float], float], low: float) -> float:
    """The best of a logarithmic grid, refined between its neighbours."""
    from scipy.optimize import minimize_scalar

    grid = np.log(np.geomspace(low, WIDEST, 11))
    scores = [score(math.exp(h)) for h in grid]
    i = int(np.argmin(scores))
    near = [
        grid[j] if 0 <= j < len(grid) and scores[j] < np.inf else grid[i] for j in (i - 1, i + 1)
    ]
    found = minimize_scalar(lambda h: score(math.exp(h)), bounds=near, options={"xatol": 0.01})
    return math.exp(found.x if found.fun < scores[i] else grid[i])


def no_bandwidth(rule: str, where: str) -> DataError:
    shape = "monotone" if rule == "monotone" else "of one sign"
    return DataError(
        f"No bandwidth up to {WIDEST:g} standard deviations satisfies {rule!r}: the "
        f"gradient{where} is never {shape} between the amenity's 1st and 99th percentiles. Look "
        f"at {routine('plot()')} under a numeric bandwidth, or choose another rule."
    )
