"""The result of `fit_prices` when the formula has ``smooth()``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.errors import routine
from hedojax.inference.joint import SalesTable
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel.robinson import SmoothRegression
from hedojax.prices.kernel.smoothing import Smoothing
from hedojax.prices.kernel.support import Support
from hedojax.prices.markets import MarketOption
from hedojax.prices.result import PriceFit
from hedojax.report import tables
from hedojax.runtime.placement import Placement


class SmoothFit(PriceFit):
    """A `PriceFit` whose coefficients are the controls' alone."""

    bandwidth: float
    market_fits: Sequence[SmoothRegression]
    kernel = True

    def __init__(
        self,
        formula: str,
        smoothing: Smoothing,
        sales: SalesTable,
        market: MarketOption,
        annualize: float,
        at: str,
        placement: Placement,
    ) -> None:
        self._chosen = smoothing.choose()
        self.bandwidth = self._chosen.value
        regressions = smoothing.regressions(self.bandwidth, placement)
        super().__init__(formula, smoothing.spec, sales, regressions, market, annualize, at)
        self.warns_outside = True
        self._term = smoothing.term
        self._units = [self.bandwidth * extent.sd for extent in smoothing.extents]
        self.summary_notes += smoothing.notes

    def by_market(self) -> pd.DataFrame:
        """Sales, residual standard deviation, and bandwidth in the amenity's units, by market."""
        return super().by_market().assign(bandwidth=self._units)

    def summary(self) -> tables.Summary:
        """The specification, the sample and the bandwidth."""
        term = self._term
        facts = self._facts()
        name = self.amenities[0]
        facts["Bandwidth"] = self._chosen.describe(self._units, name)
        facts["Kernel"] = f"Gaussian, degree {term.degree}, adaptive={term.adaptive:g}"
        limit = "zero" if term.degree == 1 else "a polynomial's"
        notes = [
            *self.overruled,
            *self.summary_notes,
            f"A wide bandwidth pulls P'' towards {limit}, which moves the slope of MWTP: try "
            "several.",
            f"{routine('gradient()')} and {routine('plot()')} show the curve; {routine('tidy()')} "
            "has the controls.",
        ]
        table = self.by_market().join(self.r2()["R2"])
        return tables.summary("Hedonic prices (partially linear)", facts, [table], notes)

    def smoother(self) -> str:
        if self._term.bandwidth == rules.LIKELIHOOD:
            return "a quadratic in the price formula"
        return super().smoother()

    def support(self, m: int) -> Support:
        return self.market_fits[m].support

    def _by_term(self, rows: list[np.ndarray]) -> pd.DataFrame:
        return super()._by_term(rows).drop(columns=self.spec.columns[-1].name)
