"""The terms that ``flexible()`` adds to one market's regression.

They are splines in the amenity, their products with an index of the rest of the house, and the
amenity's products with the chief controls. Every market has room for all of them, and leaves those
that it is too small for as zeros, so that markets share compiled programs.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.data.formula.basis import Basis
from hedojax.prices.linear.sales import effects_by_row

MOST_OWN = 8  # degrees of freedom in the amenity's own spline
MOST_CROSSED = 3  # and in each of the two that are multiplied together
MOST_CONTROLS = 10

_TAIL = 0.025  # of the sales, beyond each outer knot
# A quantile that falls between two sales is their mean, and not whichever rounding picks.
_EITHER_SIDE = np.array([[-1e-9], [1e-9]])
_APART = 1e-4  # of the knots' span, or two count as one


class Spline(NamedTuple):
    """A natural cubic spline, which is straight beyond its outer knots.

    Its first column is a line, and each other is one at an inner knot and zero at the rest.

    Attributes:
        ends: the outer knots.
        knots: all of them, on a scale from zero to one, and then zeros.
        coef: each column's coefficients on 1, x and every |x − knot|³, on that scale.
    """

    ends: Float[Array, " 2"]
    knots: Float[Array, " columns+1"]
    coef: Float[Array, "columns+3 columns"]

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, degrees: int, columns: int) -> "Spline":
        """Return one with knots at equal quantiles. Columns beyond the ``degrees`` are zero."""
        shares = np.linspace(_TAIL, 1 - _TAIL, degrees + 1) + _EITHER_SIDE
        levels = np.quantile(values, shares, weights=weights, method="inverted_cdf").mean(axis=0)
        if levels[0] == levels[-1]:  # nearly all the values are the same
            levels = np.array([values.min(), values.max()])
        coef = np.zeros((columns + 3, columns))
        if not degrees or levels[0] == levels[-1]:
            return cls(np.array([0.0, 1.0]), np.zeros(columns + 1), coef)
        knots = (levels - levels[0]) / np.ptp(levels)
        knots = knots[np.diff(knots, prepend=-1) > _APART]
        count = len(knots)
        line = np.column_stack([np.ones(count), knots])
        # The last two equations make the cubes cancel outside the knots.
        system = np.block([[line, abs(knots[:, None] - knots) ** 3], [np.zeros((2, 2)), line.T]])
        coef[: count + 2, 1 : count - 1] = np.linalg.inv(system)[:, 1 : count - 1]
        coef[1, 0] = 1
        return cls(levels[[0, -1]], np.pad(knots, (0, columns + 1 - count)), coef)

    def __call__(self, values: Array) -> Array:
        """Return the columns along a new last axis, for NumPy or JAX ``values``."""
        x = ((values - self.ends[0]) / (self.ends[1] - self.ends[0]))[..., None]
        gaps = abs(x - self.knots)
        return self.coef[0] + x * self.coef[1] + (gaps * gaps * gaps) @ self.coef[2:]


class Exposure(NamedTuple):
    """What one amenity's splines are of, and those splines.

    That is its level, or the formula's one curve in it, such as its log. If the formula builds in a
    zero, as ``clarity:shore`` does, it is a sum of the formula's columns, so that the zero stays.

    Attributes:
        mix: a weight for each amenity, and then for each of the formula's columns.
        replaces: one for each of the formula's columns that the splines stand for, or else zero.
    """

    mix: Float[Array, " K+m"]
    replaces: Float[Array, " m"]
    own: Spline
    crossed: Spline


class FlexibleBasis(Basis):
    """The formula's own moving columns, and then each exposure's.

    Its inputs are the formula's own, and then `HouseTerms.inputs`.
    """

    exposures: tuple[Exposure, ...] = ()
    controls: int = eqx.field(static=True, default=0)

    @property
    def width(self) -> int:
        each = MOST_OWN + MOST_CROSSED**2 + self.controls
        return len(self.columns) + each * len(self.exposures)

    def __call__(self, z: Array, inputs: Array) -> Array:
        written = super().__call__(z, inputs)
        house, controls = jnp.split(inputs[-MOST_CROSSED - self.controls :], [MOST_CROSSED])
        blocks = [written * (1 - sum(one.replaces for one in self.exposures))]
        for exposure in self.exposures:
            level = (exposure.mix * jnp.append(z, written)).sum()
            # With its line centred, the fit is the same for an amenity and for its opposite.
            crossed = exposure.crossed(level) - jnp.eye(MOST_CROSSED)[0] / 2
            products = jnp.outer(crossed, house).ravel()
            blocks += [exposure.own(level), products, crossed[0] * controls]
        return jnp.concatenate(blocks)


class HouseTerms(NamedTuple):
    """What is needed of a house besides its amenities. All of it stays fixed as those change.

    Attributes:
        coef, effects: give the index of the house, which is its fitted value without the amenities.
        own, crossed: splines in that index: for controls, and for the products.
        chosen: the positions of the controls that get products and squares.
        low, high: their ranges among the sales, beyond which those terms stop growing.
        scale: one over their spread; zero for any that this market does not use.
        centre: the means of the `inputs`, so that zeros stand for the average house.
    """

    coef: Float[np.ndarray, " k"]
    effects: Float[np.ndarray, " levels"]
    own: Spline
    crossed: Spline
    chosen: Int[np.ndarray, " j"]
    low: Float[np.ndarray, "j 1"]
    high: Float[np.ndarray, "j 1"]
    scale: Float[np.ndarray, "j 1"]
    centre: Float[np.ndarray, "3+j 1"]

    def columns(
        self, controls: np.ndarray, effects: FixedEffects | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the added controls and inputs (columns × houses), from the formula's controls."""
        index = self.coef @ controls + effects_by_row(effects, self.effects[None])[0]
        chosen = controls[self.chosen].clip(self.low, self.high) * self.scale
        inputs = np.vstack([self.crossed(index).T, chosen]) - self.centre
        return np.vstack([self.own(index).T, inputs[MOST_CROSSED:] ** 2]), inputs


class FlexibleTerms(NamedTuple):
    """All that one market learned."""

    exposures: tuple[Exposure, ...]
    house: HouseTerms

    def basis(self, written: Basis) -> FlexibleBasis:
        """Return the moving columns, given the formula's own."""
        own = (written.sources, written.columns, written.learned, written.own, written.rings)
        return FlexibleBasis(*own, self.exposures, len(self.house.chosen))
