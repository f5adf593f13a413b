"""Choosing the bandwidths for amenity and time, in standard deviations."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hedojax.errors import OptionError
from hedojax.inference.dependence import Dependence
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel.support import interpolated
from hedojax.prices.repeat_sales.pairs import Pairing
from hedojax.prices.repeat_sales.surface import PairedFit
from hedojax.runtime.placement import on_host

Choice = float | str  # a bandwidth, or the name of a rule

# By the degree of the polynomial.
_NARROWEST = {1: 0.15, 2: 0.4}  # a search's lower end; the grid grows with its inverse square
_WIDER = {1: 1.0, 2: 2.0}  # a quadratic needs more room to be as steady at the edges
_TIME_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)


def read_choices(bandwidth: Choice | Sequence[Choice]) -> tuple[Choice, Choice]:
    """The user's argument, as a choice for the amenity and one for time."""
    is_pair = isinstance(bandwidth, tuple | list | np.ndarray)
    pair = list(np.array(bandwidth, object)) if is_pair else [bandwidth, bandwidth]
    if len(pair) != 2 or (pair[1] in rules.SHAPES and pair[1] != pair[0]):
        raise OptionError(f"bandwidth={bandwidth!r} must be a pair (amenity, time), or one rule.")
    if rules.LIKELIHOOD in pair:
        raise OptionError("bandwidth='likelihood' is for smooth(). Use degree=2 with another rule.")
    return rules.check_bandwidth(pair[0]), rules.check_bandwidth(pair[1])


@dataclass(frozen=True)
class Search:
    """Fits of the same pairs at many bandwidths."""

    pairing: Pairing
    dependence: Dependence
    degree: int

    def choose(self, amenity: Choice, time: Choice) -> tuple[float, float]:
        """Both bandwidths. A shape rule takes the pair whose amenity bandwidth is smallest."""
        narrowest = _NARROWEST[self.degree]
        low_z, low_t = (max(narrowest, extent.narrowest) for extent in self.pairing.extents)
        # Scott's rule, at the rate for a slope in two variables.
        thumb = len(self.pairing.rows) ** (-1 / 8) * _WIDER[self.degree]
        for_z = max(thumb, low_z) if isinstance(amenity, str) else amenity
        for_t = max(thumb, low_t) if isinstance(time, str) else time
        if amenity in rules.SHAPES:
            times = _TIME_BANDWIDTHS if time == amenity else [for_t]
            return self._smallest(str(amenity), times, low_z)
        if amenity == "cv":
            for_z = rules.minimiser(lambda h: self._left_out_error((h, for_t)), low_z)
        if time == "cv":
            for_t = rules.minimiser(lambda h: self._left_out_error((for_z, h)), low_t)
        return float(for_z), float(for_t)

    def _smallest(self, rule: str, times: Sequence[float], low: float) -> tuple[float, float]:
        lines = np.array(list(self.pairing.sweeps(200).values()))
        best = None
        for time in times:
            top = rules.WIDEST if best is None else best[0] / 1.01
            holds = functools.partial(self._has_shape, rule, lines, time)
            if top > low and (found := rules.smallest(holds, low, top)):
                best = (found, float(time))
        if best is None:
            raise rules.no_bandwidth(rule, " of some year")
        return best

    def _has_shape(self, rule: str, lines: np.ndarray, time: float, amenity: float) -> bool:
        """Whether the rule holds along each year's line (years × points × 2)."""
        fit = PairedFit.of(self.pairing, self.dependence, (amenity, time), self.degree)
        points = lines.reshape(-1, 2)
        if fit.support.check(points / fit.sd).undetermined.any():
            return False
        found = on_host(fit.piece(points, np.arange(len(points)), 1.0).derivatives())
        gradients, curvatures = (
            np.asarray(a)[: len(points)].reshape(len(lines), -1)
            for a in (found.gradient, found.curvature)
        )
        years = zip(gradients, curvatures, np.ptp(lines[..., 0], axis=1), strict=True)
        return all(rules.has_shape(rule, *year) for year in years)

    def _left_out_error(self, bandwidth: tuple[float, float]) -> float:
        """Squared error in predicting each price change, at its midpoint, from the other pairs."""
        solution = PairedFit.of(self.pairing, self.dependence, bandwidth, self.degree).solution
        pairs = self.pairing.pairs
        n = len(self.pairing.rows)
        middle = np.asarray(pairs.midpoint)[:n]
        step = np.asarray(pairs.step)[:n]
        # At its own midpoint, a pair's regressors beyond the steps are zero.
        bread = interpolated(solution.bread, middle)[..., :2]
        slopes = interpolated(solution.slopes, middle)[:, :2]
        own = np.einsum("ni,nij,nj->n", step, bread, step)
        others = 1 - own * np.asarray(pairs.closeness(np.array(bandwidth)))[:n]
        error = pairs.price_change[:n] - (step * slopes).sum(axis=1)
        bulk = self.pairing.extents[0].in_bulk(middle[:, 0])
        if others[bulk].min() < 1e-6:
            return np.inf
        return float(((error / others)[bulk] ** 2).sum())
