"""The result of `fit_prices` when the formula has ``smooth()``."""

from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.sample import Sample
from hedojax.inference.dependence import Dependence
from hedojax.prices.base import ImplicitPrices
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel.smoothing import Smoothing
from hedojax.prices.kernel.support import flag
from hedojax.prices.kernel.term import SmoothTerm
from hedojax.prices.regression import Regression
from hedojax.prices.result import PriceFit
from hedojax.prices.specification import Specification
from hedojax.report import tables


class SmoothFit(PriceFit):
    """A `PriceFit` whose coefficients are the controls' alone."""

    bandwidth: float

    def __init__(
        self,
        formula: str,
        spec: Specification,
        sample: Sample,
        pilots: list[Regression],
        dependence: Dependence,
        annualize: float,
        at: str,
        term: SmoothTerm,
        devices: Any,
    ) -> None:
        smoothing = Smoothing(spec, pilots, term)
        self.bandwidth, self._term = smoothing.choose(), term
        self._units = [self.bandwidth * spread.sd for spread in smoothing.spreads]
        regressions: Any = smoothing.regressions(self.bandwidth, devices)
        super().__init__(formula, spec, sample, regressions, dependence, annualize, at)
        self._warn_outside = True
        self._notes += smoothing.notes

    def by_market(self) -> pd.DataFrame:
        """Sales, residual standard deviation, and bandwidth in the amenity's units, by market."""
        return super().by_market().assign(bandwidth=self._units)

    def summary(self) -> tables.Summary:
        """The specification, the sample and the bandwidth."""
        term = self._term
        bandwidth = rules.describe(term.bandwidth, self.bandwidth, self._units, self.amenities[0])
        facts = {**self._facts(), "Bandwidth": bandwidth}
        facts["Kernel"] = f"Gaussian, degree {term.degree}, adaptive={term.adaptive:g}"
        notes = [
            *self._notes,
            "A wide bandwidth pulls P″ towards zero, which moves the slope of MWTP: try several.",
            "gradient() and plot() show the curve; tidy() has the controls.",
        ]
        return tables.summary("Hedonic prices (partially linear)", facts, [self.by_market()], notes)

    def _by_term(self, rows: list[np.ndarray]) -> pd.DataFrame:
        return super()._by_term(rows).drop(columns=self._spec.columns[-1].name)

    def _price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        implicit = super()._price(sample, amenities, at)
        regressions: Any = self._regressions
        found = [
            (regressions[implicit.market[p.rows[0]]].support, p.rows, p.houses.z.T[: len(p.rows)])
            for p in implicit.pieces
        ]
        flag(sample, implicit, found)
        return implicit
