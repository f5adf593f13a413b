"""Choosing the bandwidths for amenity and time, in standard deviations."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hedojax.errors import OptionError, argument
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel.bandwidth import Chosen
from hedojax.prices.repeat_sales.pairs import Pairing
from hedojax.prices.repeat_sales.surface import grid_cells
from hedojax.prices.repeat_sales.trials import local_fits

Choice = float | str  # a bandwidth, or the name of a rule

# By the degree of the polynomial.
_NARROWEST = {1: 0.15, 2: 0.4}  # a search's lower end; the grid grows with its inverse square
_WIDER = {1: 1.0, 2: 2.0}  # a quadratic needs more room to be as steady at the edges
_TIME_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_ONE_OF_A_FEW = "whichever of 0.5, 1, 2 and 4 allows the narrowest for the amenity"
_ROUNDS = 4  # of cross-validation for time and a shape rule, in turn
_AMENITY, _TIME = range(2)


def read_choices(bandwidth: Choice | Sequence[Choice]) -> tuple[Choice, Choice]:
    """The user's argument, as a choice for the amenity and one for time."""
    is_pair = isinstance(bandwidth, tuple | list | np.ndarray)
    pair = list(np.array(bandwidth, object)) if is_pair else [bandwidth, bandwidth]
    if len(pair) != 2 or (pair[1] in rules.SHAPES and pair[1] != pair[0]):
        raise OptionError(
            f"{argument('bandwidth', bandwidth)} must be a pair (amenity, time), or one rule."
        )
    if rules.LIKELIHOOD in pair:
        raise OptionError(
            f"{argument('bandwidth', 'likelihood')} is for smooth(). Use {argument('degree', 2)} "
            "with another rule."
        )
    return rules.check_bandwidth(pair[0]), rules.check_bandwidth(pair[1])


@dataclass(frozen=True)
class Search:
    """Fits of the same pairs at many bandwidths."""

    pairing: Pairing
    degree: int

    def choose(self, amenity: Choice, time: Choice) -> tuple[Chosen, Chosen]:
        """Both bandwidths. One shape rule for both seeks the narrowest for the amenity."""
        if time in rules.SHAPES:
            return self._smallest_of_all(str(time))
        # Scott's rule, at the rate for a slope in two variables.
        thumb = len(self.pairing.rows) ** (-1 / 8) * _WIDER[self.degree]
        if isinstance(time, str):
            low = self._narrowest(_TIME, rules.WIDEST if isinstance(amenity, str) else amenity)
            for_t = Chosen.by("rule", max(thumb, low), low)
        else:
            for_t = Chosen(time)
        for_z = self._for_amenity(amenity, for_t.value, thumb)
        for _ in range(_ROUNDS if time == "cv" else 0):
            low = self._narrowest(_TIME, for_z.value)
            before = for_t.value
            error = functools.partial(self._left_out_error, for_z.value)
            for_t = Chosen.by("cv", rules.minimiser(error, low), low)
            if amenity not in rules.SHAPES:
                break
            for_z = self._for_amenity(amenity, for_t.value, thumb)  # the shape must hold at both
            if abs(np.log(for_t.value / before)) < 0.05:
                break
        return for_z, for_t

    def _for_amenity(self, choice: Choice, time: float, thumb: float) -> Chosen:
        if not isinstance(choice, str):
            return Chosen(choice)
        low = self._narrowest(_AMENITY, time)
        if choice == "rule":
            return Chosen.by(choice, max(thumb, low), low)
        if choice == "cv":
            best = rules.minimiser(lambda h: self._left_out_error(h, time), low)
            return Chosen.by(choice, best, low)
        if (found := self._smallest(choice, time, low, rules.WIDEST)) is None:
            raise rules.no_bandwidth(choice, " of some year")
        return Chosen.by(choice, found, low)

    def _narrowest(self, variable: int, other: float) -> float:
        """The lower end of a search for one bandwidth, given the ``other``."""

        def lay_out(own: float) -> None:
            pair = (own, other) if variable == _AMENITY else (other, own)
            grid_cells(self.pairing, pair, self.degree)

        low = max(_NARROWEST[self.degree], self.pairing.extents[variable].narrowest)
        return rules.narrowest_on_a_grid(lay_out, low)

    def _smallest_of_all(self, rule: str) -> tuple[Chosen, Chosen]:
        best = None
        for time in _TIME_BANDWIDTHS:
            low = self._narrowest(_AMENITY, time)
            top = rules.WIDEST if best is None else best[0].value / 1.01
            if found := self._smallest(rule, time, low, top):
                best = (Chosen.by(rule, found, low), Chosen(time, _ONE_OF_A_FEW))
        if best is None:
            raise rules.no_bandwidth(rule, " of some year")
        return best

    def _smallest(self, rule: str, time: float, low: float, top: float) -> float | None:
        lines = np.array(list(self.pairing.sweeps(200).values())) / self.pairing.sd
        likeliest = 0  # the year that failed last

        def holds(amenity: float) -> bool:
            nonlocal likeliest
            bandwidth = (amenity, time)
            if not self._have_shape(rule, lines[[likeliest]], bandwidth).all():
                return False
            years = self._have_shape(rule, lines, bandwidth)
            likeliest = int(years.argmin())
            return bool(years.all())

        return rules.smallest(holds, low, top) if top > low else None

    def _have_shape(
        self, rule: str, lines: np.ndarray, bandwidth: tuple[float, float]
    ) -> np.ndarray:
        """Mask of the lines (years × points × 2) along which the rule holds."""
        local = local_fits(self.pairing, bandwidth, self.degree, lines.reshape(-1, 2))
        gradients, curvatures, determined = (
            values.reshape(len(lines), -1)
            for values in (local.slopes[:, 0], local.curvature, local.determined)
        )
        years = zip(gradients, curvatures, np.ptp(lines[..., 0], axis=1), strict=True)
        return np.array([rules.has_shape(rule, *year) for year in years]) & determined.all(axis=1)

    def _left_out_error(self, amenity: float, time: float) -> float:
        """Squared error in predicting each price change, at its midpoint, from the other pairs."""
        pairs = self.pairing.pairs
        n = len(self.pairing.rows)
        bulk = np.flatnonzero(self.pairing.extents[0].in_bulk(np.asarray(pairs.midpoint)[:n, 0]))
        middle, step, change = (
            np.asarray(a)[bulk] for a in (pairs.midpoint, pairs.step, pairs.price_change)
        )
        local = local_fits(self.pairing, (amenity, time), self.degree, middle)
        # At its own midpoint, a pair's regressors beyond the steps are zero.
        own = np.einsum("ni,nij,nj->n", step, local.bread, step)
        others = 1 - own * np.asarray(pairs.closeness(np.array([amenity, time])))[bulk]
        if others.min() < 1e-6:
            return np.inf
        error = change - (step * local.slopes).sum(axis=1)
        return float(((error / others) ** 2).sum())
