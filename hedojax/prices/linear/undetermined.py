"""Which houses a regression with collinear terms, or unconnected effects, leaves unpriced."""

from dataclasses import dataclass, replace

import numpy as np

from hedojax.data.formula.basis import Basis, basis_terms, responses
from hedojax.prices.linear.function import HedonicFunction, Houses
from hedojax.prices.linear.sales import LinearSales, LinearShape, effects_by_row
from hedojax.prices.market import fit_sales
from hedojax.runtime.placement import on_host


@dataclass(frozen=True)
class Undetermined:
    """A direction in which a regression's parameters can move without changing its fit.

    A house whose gradient or fitted price moves along it is not priced by the sales.

    Attributes:
        coef, effects: the direction, with the controls' coefficients before the amenities'.
        unit: a natural size for each of ``coef``.
    """

    basis: Basis
    coef: np.ndarray
    effects: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, sales: LinearSales, weights: np.ndarray, omitted: np.ndarray) -> "Undetermined":
        """One that exposes every such house, by refitting to known, arbitrary parameters.

        The ``omitted`` columns' coefficients are zero by the user's choice, and do not move.
        """
        x = np.asarray(sales.columns)[:-1]
        used = sales.trimmed(x)
        random = np.random.default_rng(0)
        size = np.where(np.ptp(used, axis=1) > 0, used.std(axis=1), np.abs(used[:, 0]))
        coef = random.uniform(1, 2, len(used)) / np.where(size > 0, size, 1)
        coef = sales.padded(np.where(omitted, 0, coef))
        effects = random.normal(size=sum(sales.effects.sizes) if sales.effects else 0)
        outcome = coef @ x + effects_by_row(sales.effects, effects[None])[0]
        plain = replace(sales, power=None, centre=None, counted=None)
        arbitrary = replace(plain, columns=np.vstack([x, outcome]))
        fitted = on_host(fit_sales(arbitrary, weights)[0])
        assert isinstance(fitted, HedonicFunction)
        assert isinstance(fitted.shape, LinearShape)
        missed = coef - np.append(fitted.coef, fitted.shape.coef)
        return cls(sales.basis, missed, effects - fitted.effects, coef)

    @property
    def columns(self) -> np.ndarray:
        """Mask of the coefficients that move."""
        return np.abs(self.coef) > 1e-4 * self.unit

    def gradient(self, z: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Mask, rows × amenities, of gradients that move."""
        k = len(self.coef) - self.basis.width
        slopes = responses(self.basis, z, inputs)
        return np.abs(slopes @ self.coef[k:]) > 1e-4 * (np.abs(slopes) @ self.unit[k:])

    def rows(self, houses: Houses, gradients: bool) -> np.ndarray:
        """Mask of the houses whose fitted price moves, or with ``gradients`` either."""
        moves = np.zeros(houses.z.shape[1], bool)
        if gradients:
            moves |= self.gradient(np.asarray(houses.z), np.asarray(houses.inputs)).any(axis=1)
        if houses.at == "fitted":
            levels = np.asarray(basis_terms(self.basis, houses.z, houses.inputs)[0])
            fitted = self.coef @ np.vstack([houses.others, levels.T])
            fitted += effects_by_row(houses.effects, self.effects[None])[0]
            moves |= np.abs(fitted) > 1e-4
        return moves
