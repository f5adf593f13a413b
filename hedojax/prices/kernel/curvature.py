"""The bandwidth for the likelihood: the one that estimates P″ best, out to the ends of the data.

The slope of MWTP must lie below every buyer's P″, so noise in the tails matters as much as noise in
the bulk. Everything here is in standard deviations of the amenity.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from hedojax.prices.kernel.bandwidth import WIDEST

MAX_MARKETS = 20  # to choose on

_BINS = 200
_POINTS = 31
_SPARED = 4  # sales at each end; buyers beyond them are too thinly supported to be used
_PILOT_DEGREES = (2, 3, 4, 5)
_PILOT_LEVEL = 0.01  # of the test for a higher degree
_STEP = 1e-3  # of a central difference


@dataclass(frozen=True)
class Binned:
    """One market's sales in narrow bins.

    Attributes:
        z, y, counts: each bin's mean amenity, its mean outcome net of the controls, and its sales.
        variance: of one sale's outcome.
        points: where P″ is judged.
    """

    z: np.ndarray
    y: np.ndarray
    counts: np.ndarray
    variance: float
    points: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, y: np.ndarray, counts: np.ndarray, sd: float) -> "Binned":
        z = (z - np.average(z, weights=counts)) / sd
        spared = min(_SPARED / counts.sum(), 0.1)
        ends = np.quantile(z, [spared, 1 - spared], weights=counts, method="inverted_cdf")
        bins = np.digitize(z, np.linspace(ends[0], ends[1], _BINS))
        _, bins = np.unique(bins, return_inverse=True)
        totals = np.bincount(bins, counts)
        mean_z = np.bincount(bins, counts * z) / totals
        mean_y = np.bincount(bins, counts * y) / totals
        flexible = _polynomial(mean_z, mean_y, totals, _PILOT_DEGREES[-1])
        variance = np.average((y - flexible(z)) ** 2, weights=counts)
        return cls(mean_z, mean_y, totals, float(variance), np.linspace(ends[0], ends[1], _POINTS))

    def misfit(self, degree: int) -> float:
        """The χ² of a polynomial through the bins."""
        pilot = _polynomial(self.z, self.y, self.counts, degree)
        return self.counts @ (self.y - pilot(self.z)) ** 2 / max(self.variance, 1e-300)

    def squared_error(self, bandwidth: float, degree: int, pilot: Polynomial) -> float:
        """The mean over the points of P″'s variance and squared bias, if the ``pilot`` is true."""
        above = self._slope_weights(self.points + _STEP, bandwidth, degree)
        below = self._slope_weights(self.points - _STEP, bandwidth, degree)
        weights = (above - below) / (2 * _STEP)
        bias = weights @ pilot(self.z) - pilot.deriv(2)(self.points)
        variance = self.variance * weights**2 @ (1 / self.counts)
        return float(np.mean(bias**2 + variance))

    def _slope_weights(self, points: np.ndarray, bandwidth: float, degree: int) -> np.ndarray:
        """Each bin's weight in the local polynomial's slope at each point (points × bins)."""
        distance = self.z - points[:, None]
        kernel = self.counts * np.exp(-((distance / bandwidth) ** 2) / 2)
        design = distance[..., None] ** np.arange(degree + 1)
        weighted = design.mT * kernel[:, None]
        return (np.linalg.pinv(weighted @ design, hermitian=True) @ weighted)[:, 1]


def for_curvature(markets: Sequence[Binned], degree: int, narrowest: float) -> float:
    """The bandwidth from ``narrowest`` up that has the least squared error over the markets."""
    order = _pilot_degree(markets)
    pilots = [_polynomial(market.z, market.y, market.counts, order) for market in markets]

    def error(bandwidth: float) -> float:
        each = zip(markets, pilots, strict=True)
        return sum(market.squared_error(bandwidth, degree, pilot) for market, pilot in each)

    return float(min(np.geomspace(narrowest, WIDEST, 25), key=error))


def _pilot_degree(markets: Sequence[Binned]) -> int:
    """The highest that fits significantly better than the one below, so that noise is not bias."""
    misfits = [sum(market.misfit(degree) for market in markets) for degree in _PILOT_DEGREES]
    better = -np.diff(misfits) > special.chdtri(len(markets), _PILOT_LEVEL)
    return int(np.max(_PILOT_DEGREES[1:], where=better, initial=_PILOT_DEGREES[0]))


def _polynomial(z: np.ndarray, y: np.ndarray, counts: np.ndarray, degree: int) -> Polynomial:
    root = np.sqrt(counts)
    design = np.vander(z, min(degree + 1, len(z)), increasing=True)
    return Polynomial(np.linalg.lstsq(design * root[:, None], y * root)[0])
