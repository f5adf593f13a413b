"""One market's first stage, with its rows split over every process's devices."""

import re
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from hedojax._placement import FIRST, WHOLE, Placement, own_rows
from hedojax.core import FixedEffects
from hedojax.data.design import Design
from hedojax.data.formula import ParsedFormula
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.dataset.source import Source, usable, with_examples
from hedojax.errors import ConvergenceError, DataError, FormulaError
from hedojax.inference.dependence import small_sample_factor
from hedojax.prices.checks import check_formula
from hedojax.prices.estimated import MarketFit, Piece, evaluate
from hedojax.prices.linear import LinearSales
from hedojax.prices.specification import Specification, read_left_side


@dataclass(frozen=True)
class Model:
    """What the user asked for."""

    prices: ParsedFormula
    mwtp: ParsedFormula
    amenity: str
    market: str
    annualize: float
    at: str
    placement: Placement

    def groupings(self, formula: ParsedFormula, source: Source) -> list[tuple[str, ...]]:
        """Everything whose levels must be coded alike in every process."""
        found = list(formula.effects)
        for factor in {factor for term in formula.terms for factor in term}:
            names = tuple(source.named_in(factor))
            if re.match(r"C\(", factor) or any(map(source.is_text, names)):
                found.append(names)
        return found

    def drop_unusable(self, formula: ParsedFormula, sample: Sample) -> None:
        design = Design(formula.terms, True, sample)
        if learned := [
            text for text, factor in design.factors.items() if "_learn(" in factor.source
        ]:
            raise FormulaError(
                f"{learned[0]} learns from the whole sample, which no process holds. Write its "
                "terms out, as in I(crime**2)."
            )
        sample.numeric(self.amenity)
        for names in formula.effects:
            sample.groups(names)
        design.learn(sample, np.zeros(len(sample), np.int32))
        if formula is self.prices:
            outcome = read_left_side(formula, sample)[0]
            sample.numeric(outcome.columns[0])
            sample.drop(
                ~np.isfinite(outcome.evaluate(sample, np.zeros(0))).to_numpy(),
                f"undefined {outcome.text}",
            )


class Market:
    """Constructing it reads this process's sales and joins the others in the regression.

    Attributes:
        own: the usable sales read here, with their position among all that were read as ``_row``.
    """

    def __init__(
        self, model: Model, source: Source, label: Any, columns: list[str], count: bool
    ) -> None:
        self._model, self._where = model, f" in {model.market} {label}"
        with processes.together():
            read = source.read(label, columns)
            read["_row"] = np.arange(len(read))
            self.own = usable(read, source, lambda s: model.drop_unusable(model.prices, s), count)
        table, self._skip = with_examples(self.own, model.groupings(model.prices, source))
        if table.empty:
            raise DataError(f"There are no usable sales{self._where}. Add some, or leave it out.")
        with processes.together():
            self._spec = spec = Specification(
                model.prices, Sample(table, "sales"), (model.amenity,), None
            )
            if self._skip == 0 or len(self.own) > 1000:  # a few rows could not show how terms move
                check_formula(spec)
        size = int(processes.gathered(spec.sales[0].z.shape[1]).max())
        self._sales = _resized(spec.sales[0], size)
        self._weights = pad((np.arange(len(table)) >= self._skip).astype(float), size, 0)
        function, self._fit = self._sales.fit_on(model.placement, self._weights, "hetero")
        self.function = jax.tree.map(np.asarray, function)
        self.kept = np.asarray(self._fit.kept)
        if not self._fit.converged:
            raise ConvergenceError(f"The fixed effects could not be absorbed{self._where}.")
        if not self.kept[len(spec.controls) :].all():
            raise DataError(
                f"The gradient in {model.amenity!r} is not identified{self._where}: it is "
                "constant, "
                "absorbed by the fixed effects or collinear, or there are too few sales."
            )

    def coefficients(self) -> pd.DataFrame:
        """Estimates with robust errors, under `fit_prices`' conventions."""
        fit, k = self._fit, int(self.kept.sum())
        counted, sets = self._weights > 0, self._sales.effects
        pairs = list(zip(sets.codes, sets.sizes, strict=True)) if sets else []
        while True:  # dropping one set's singletons can leave another's alone
            members = [processes.summed(np.bincount(codes, counted, size)) for codes, size in pairs]
            if not any((each == 1).any() for each in members):
                break
            counted &= np.all(
                [m[codes] > 1 for m, (codes, _) in zip(members, pairs, strict=True)], axis=0
            )
        used = k + sum(map(np.count_nonzero, members)) - max(len(members) - 1, 0)
        if (nobs := int(processes.summed(counted.sum()))) <= used:
            raise DataError(f"There are too few sales{self._where}: {nobs} for {used} parameters.")
        bread = np.asarray(fit.bread)
        variance = np.diag(bread @ np.asarray(fit.meat)[1:, 1:] @ bread)
        columns = {
            "Estimate": np.asarray(fit.coef),
            "Std. Error": np.sqrt(variance * small_sample_factor(nobs, used, None)),
        }
        table = pd.DataFrame(columns, [column.name for column in self._spec.columns])
        return table.where(pd.Series(self.kept, table.index), axis=0).loc[
            [c.name for c in self._spec.design.columns]
        ]

    def price(self, sample: Sample) -> tuple[Piece, np.ndarray, np.ndarray]:
        """P′ and P″ for a table of this market's buyers, dropping those who cannot be priced."""
        model = self._model
        codes, [(_, rows, houses)] = self._spec.houses(
            sample, model.at if self._spec.log else None, model.annualize
        )
        piece = Piece(
            MarketFit(self._sales, self._weights, rows, self.function),
            houses,
            rows,
            houses.z.shape[1],
        )
        implicit = evaluate(
            [piece], sample, sample.numeric(model.amenity)[:, None], codes, self._spec.markets
        )
        return piece, implicit.gradient.ravel(), implicit.curvature.ravel()

    def influence(self, cotangents: Any) -> np.ndarray:
        """The influence of this process's sales (sales × statistics), from stacked cotangents."""
        layout, placement = (self._sales.layout(), WHOLE, FIRST), self._model.placement
        result = placement.run(_influence, (self._sales, cotangents, self._weights), layout, FIRST)
        rows = own_rows(result) if placement.devices else np.asarray(result)
        return rows[self._skip : self._skip + len(self.own)]


@jax.jit
def _influence(sales: LinearSales, cotangents: Any, weights: Array) -> Array:
    pullback = jax.vjp(sales.fit, weights, has_aux=True)[1]
    return jax.lax.map(lambda cotangent: pullback(cotangent)[0], cotangents).T


def _resized(sales: LinearSales, size: int) -> LinearSales:
    """Every process must give arrays of one size, and run one program."""
    if sales.effects and jax.process_count() > 1:
        sales = replace(sales, effects=FixedEffects(sales.effects.codes, sales.effects.sizes))
    if size == sales.z.shape[1]:
        return sales
    rows = jax.tree.map(
        lambda a: pad(a.T, size).T, (sales.columns, sales.z, sales.inputs, sales.effects)
    )
    return replace(sales, columns=rows[0], z=rows[1], inputs=rows[2], effects=rows[3])
