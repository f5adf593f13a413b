"""The result of `fit_prices`."""

from typing import Any

import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.data.labels import show
from hedojax.data.sample import Sample
from hedojax.inference.dependence import (
    Dependence,
    is_indefinite,
    standard_errors,
    warn_if_few_clusters,
    warn_indefinite,
)
from hedojax.prices.base import OUTSIDE, ImplicitPrices
from hedojax.prices.checks import Undetermined, warn_of_collinear
from hedojax.prices.estimated import EstimatedPrices, Piece, evaluate
from hedojax.prices.function import typical_houses, typical_price
from hedojax.prices.regression import Regression
from hedojax.prices.specification import Specification
from hedojax.report import export, figures, tables


class PriceFit(EstimatedPrices, export.Tabular):
    """Hedonic price functions, one per market. Made by `fit_prices`.

    Attributes:
        formula, amenities, market, annualize, at: as given.
        nobs: sales in the regressions, over all markets.
        dropped: the other rows, counted by reason.
        bandwidth: of a ``smooth()`` term, in standard deviations.
    """

    annualize: float
    bandwidth: float | None = None

    def __init__(
        self,
        formula: str,
        spec: Specification,
        sample: Sample,
        regressions: list[Regression],
        dependence: Dependence,
        annualize: float,
        at: str,
    ) -> None:
        self.formula, self.annualize, self.at = formula, annualize, at
        self.amenities, self.market = spec.amenities, spec.market
        self._spec, self._sample, self._regressions = spec, sample, regressions
        self._dependence = dependence
        self._fits = [regression.fit for regression in regressions]
        self._warn_outside = spec.moving.has_knots
        self.nobs = sum(r.errors.nobs for r in regressions)
        self.dropped = sample.dropped
        if singletons := sum(int(np.count_nonzero(~r.errors.counted)) for r in regressions):
            self.dropped["singleton fixed effect"] = singletons
        self._notes = warn_of_collinear(spec, np.array([r.kept for r in regressions]))
        self._notes += self._check_errors()

    def coef(self) -> pd.DataFrame:
        """Coefficients: a row a market, a column a term. NaN marks a collinear term."""
        return self._by_term([r.coef for r in self._regressions])

    @float64
    def se(self) -> pd.DataFrame:
        """Standard errors, shaped like `coef`."""
        return self._by_term([standard_errors(np.diag(r.covariance)) for r in self._regressions])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, t tests and intervals, with a row for each market and term."""
        coef = self.coef().astype(float)
        df = [r.errors.degrees_of_freedom(int(r.kept.sum())) for r in self._regressions]
        return tables.coefficient_table(
            coef.stack(), self.se().stack(), alpha, np.repeat(df, coef.shape[1])
        )

    def by_market(self) -> pd.DataFrame:
        """For each market, the number of sales used and the residual standard deviation."""
        rows = []
        for r in self._regressions:
            weight = r.fit.weights[: len(r.fit.rows)][r.errors.counted].sum() / r.errors.nobs
            rows.append((r.errors.nobs, np.sqrt(r.variance / weight)))
        return pd.DataFrame(rows, self._market_index(), ["nobs", "residual sd"])

    def summary(self) -> tables.Summary:
        """The specification, the sample, and the amenity's coefficients in each market."""
        spec, facts = self._spec, self._facts()
        if len(spec.markets) == 1:
            return tables.summary("Hedonic prices", facts, [self.tidy().droplevel(0)], self._notes)
        shown = [column.name for column in spec.columns[len(spec.controls) :]]
        table = self.tidy().loc[(slice(None), shown), ["Estimate", "Std. Error", "t value"]]
        table = table.sort_index(level=0, sort_remaining=False).join(self.by_market())
        notes = [*self._notes, "coef() and tidy() have the controls too."]
        return tables.summary("Hedonic prices", facts, [table], notes)

    @float64
    def plot(self, ax: Any = None, *, amenity: str | None = None, alpha: float = 0.05) -> Any:
        """Draw each market's price function and its gradient, for the typical house.

        Args:
            ax: two axes, or one for the gradient alone. By default a new figure.
            amenity: which one, if there are several. The others stay at their medians.
            alpha: the bands are pointwise 1 − alpha intervals.

        Returns:
            The axes.
        """
        i, critical = self._amenity_number(amenity), tables.critical_value(alpha)
        name = self.amenities[i]
        prices, gradients = {}, {}
        for m, label in enumerate(map(show, self._spec.markets)):
            piece = self._typical_houses(m, i)
            houses: Any = piece.houses
            n = len(piece.rows)
            x, gradient = houses.z[i, :n], np.asarray(piece.derivatives()[0])[:n]
            variance = self._piece_covariance(piece, gradient, piece.rows, piece.rows)
            margin = critical * standard_errors(variance)
            price = np.asarray(typical_price(piece.fit.function, houses.z))[:n]
            prices[label] = pd.DataFrame({"x": x, "y": np.exp(price) if self._spec.log else price})
            y, margin = gradient[:, i], margin[:, i]
            gradients[label] = pd.DataFrame({"x": x, "y": y, "low": y - margin, "high": y + margin})
        rug = self._sample.numeric(name)[self._sample.keep]
        return figures.price_functions(
            ax, prices, gradients, rug, name, self.market, self.annualize
        )

    def _column(self) -> export.Column:
        table, several = self.tidy(), len(self._spec.markets) > 1
        names = [term + f" [{show(market)}]" * several for market, term in table.index]
        effects = "+".join("^".join(names) for names in self._spec.effects) or None
        statistics = {"N": self.nobs, "se_type": str(self._dependence.vcov)}
        return export.Column(table.set_axis(names), self._spec.outcome.text, effects, statistics)

    def _facts(self) -> dict[str, str]:
        return {
            "Model": self._describe(),
            "Sales": f"{self.nobs:,} in {len(self._spec.markets):,} market(s)",
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": str(self._dependence.vcov),
        }

    def _describe(self) -> str:
        by = f", by {self.market}" if self.market else ""
        at = f", at={self.at!r}" if self._spec.log else ""
        return f"{self.formula}{by}{at}, annualize={self.annualize:g}"

    def _price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        spec = self._spec
        codes, found = spec.houses(sample, (at or self.at) if spec.log else None, self.annualize)
        pieces = [
            Piece(self._fits[m], houses, rows, houses.z.shape[1]) for m, rows, houses in found
        ]
        z = np.stack([sample.numeric(name) for name in amenities], axis=1)
        implicit = evaluate(pieces, sample, z, codes, spec.markets)
        unpriced, outside = np.zeros((2, len(sample)), bool)
        for m, rows, houses in found:
            low, high = spec.sales[m].z.min(axis=1), spec.sales[m].z.max(axis=1)
            own = np.asarray(houses.z)[:, : len(rows)].T
            outside[rows[((own < low) | (own > high)).any(axis=1)]] = True
            several_sets = houses.at == "fitted" and len(spec.effects) > 1
            if several_sets or not self._regressions[m].kept.all():
                unpriced[rows] = Undetermined(spec.sales[m], self._fits[m].weights).rows(houses)[
                    : len(rows)
                ]
        sample.drop(unpriced, "attributes that no sale in the market prices")
        implicit.flags[OUTSIDE] = outside
        return implicit

    def _piece_covariance(
        self, piece: Piece, gradient: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        regression = next(r for r in self._regressions if r.fit is piece.fit)
        return regression.gradient_covariance(piece, gradient, a, b)

    def _identifying_columns(self) -> tuple[list[str], list[str], str]:
        return self._spec.identifying_columns(self._sample)

    def _typical_houses(self, m: int, i: int, points: int = 101) -> Piece:
        """The typical house along amenity ``i``, from its 1st to its 99th percentile."""
        fit = self._fits[m]
        sold = np.asarray(self._spec.sales[m].z)[:, : len(fit.rows)]
        z = np.repeat(np.median(sold, axis=1)[:, None], points, axis=1)
        low, high = np.quantile(sold[i], [0.01, 0.99])
        z[i] = np.linspace(low, high, points)
        at = "typical" if self._spec.log else None
        houses = typical_houses(z, fit.function, self.annualize, at)
        return Piece(fit, houses, np.arange(points), houses.z.shape[1])

    def _market_index(self) -> pd.Index:
        return self._spec.markets.rename(self.market or "market")

    def _by_term(self, rows: list[np.ndarray]) -> pd.DataFrame:
        spec = self._spec
        intercept = ["Intercept"] * (len(rows[0]) > len(spec.columns))
        kept = [np.append([True] * len(intercept), r.kept) for r in self._regressions]
        names = intercept + [column.name for column in spec.columns]
        table = pd.DataFrame(np.where(kept, rows, np.nan), self._market_index(), names)
        in_order = intercept + [column.name for column in spec.design.columns]
        return table[in_order].rename_axis(columns="term")

    def _check_errors(self) -> list[str]:
        vcov, spec = self._dependence.vcov, self._spec
        if self._dependence.independent:
            return []
        m = int(np.argmin([r.errors.clusters or 0 for r in self._regressions]))
        warn_if_few_clusters(vcov, self._regressions[m].errors.clusters, spec.where(m))
        bad = [m for m, r in enumerate(self._regressions) if is_indefinite(r.covariance)]
        if not bad:
            return []
        more = f" and {len(bad) - 1} more" * (len(bad) > 1)
        return [warn_indefinite(vcov, spec.where(bad[0]) + more)]
