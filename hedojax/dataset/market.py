"""One market's first stage, with its rows split over every process's devices."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np
import pandas as pd

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.data.names import among
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.dataset.clusters import ClusterTotals
from hedojax.dataset.request import ROW, Request
from hedojax.dataset.source import Source, with_examples
from hedojax.errors import DataError
from hedojax.inference.dependence import Dependence, Vcov, repaired, standard_errors
from hedojax.inference.levels import are_shared
from hedojax.inference.regression import Counts
from hedojax.prices.interface import OWN_PRICE, ImplicitPrices, amenity_levels
from hedojax.prices.linear.checks import check_formula, check_regression, gradient_not_identified
from hedojax.prices.linear.estimate import sandwich
from hedojax.prices.linear.function import HedonicFunction, Houses, priced_at
from hedojax.prices.linear.sales import LinearSales, effects_by_row
from hedojax.prices.linear.shared_levels import by_level
from hedojax.prices.linear.specification import Specification
from hedojax.prices.market import (
    DRAWS,
    Cotangent,
    Derivatives,
    MarketFit,
    PricedMarket,
    PriceFunction,
    function_moves,
    price_moves,
)
from hedojax.prices.noise import random_signs
from hedojax.runtime.markets import stacked
from hedojax.runtime.placement import FIRST, WHOLE, Placement, on_host, own_rows


@dataclass(frozen=True)
class SharedFit(MarketFit[Houses]):
    """A regression on every process's sales. ``rows`` are this one's, among its padded arrays."""

    sales: LinearSales
    placement: Placement

    def influence(self, cotangents: Sequence[PriceFunction[Houses]]) -> np.ndarray:
        """On statistics over every process's buyers, so every process must call it together."""
        summed = jax.tree.map(lambda a: processes.summed(a) if a.size else a, stacked(cotangents))
        layout = (self.sales.layout(), WHOLE, FIRST)
        found = self.placement.run(_influence, (self.sales, summed, self.weights), layout, FIRST)
        local = own_rows(found) if self.placement.devices else np.asarray(found)
        return local[self.rows].T

    def moves(self, directions: np.ndarray) -> PriceFunction[Houses]:
        """Along every process's ``directions`` together."""
        changes = np.zeros((len(self.weights), len(directions)))
        changes[self.rows] = directions.T
        layout = (self.sales.layout(), FIRST, FIRST)
        return on_host(
            self.placement.run(_moves, (self.sales, changes, self.weights), layout, WHOLE)
        )


class Market:
    """Constructing it reads this process's sales and joins the others in the regression.

    Attributes:
        own: the usable sales that were read here, each with its `ROW`.
    """

    def __init__(
        self, request: Request, source: Source, label: Hashable, columns: list[str], count: bool
    ) -> None:
        self._request = request
        self._where = f" in {request.market} {label}"
        with processes.together():
            read = source.read(label, columns)
            read[ROW] = np.arange(len(read))
            self.own = source.usable(read, self._check, count)
        table, examples = with_examples(self.own, request.groupings(request.prices, source))
        if table.empty:
            raise DataError(f"There are no usable sales{self._where}. Add some, or leave it out.")
        with processes.together():
            sample = Sample(table, "sales")
            sample.spelled(request.amenity)
            whole = not examples or len(self.own) > 1000  # a few rows could not show a fault
            self._spec = Specification(
                request.prices.respelled(sample.spelled),
                sample,
                (request.amenity,),
                outcome=None if whole else "level",
                smeared=request.at == "smeared",
            )
            if whole:
                check_formula(self._spec, sample)

        self._numbers = self._spec.sale_columns(sample).numbers
        (sales,) = self._spec.sales
        sales = _resized(sales, int(processes.gathered(sales.size).max()))
        self._rows = range(examples, len(table))
        own = request.weights_of(self.own)
        weights = pad(np.append(np.zeros(examples), own), sales.size, 0)
        errors = "counted" if request.counted else "hetero"
        function, self._estimates = sales.estimate(request.placement, weights, errors)
        rows = np.arange(examples, len(table))
        by_row = Dependence(Vcov("hetero"), counts=own if request.counted else None)
        self._fit = SharedFit(sales, weights, rows, by_row, function, request.placement)

    def _check(self, sample: Sample) -> None:
        self._request.drop_unusable(self._request.prices, sample)
        self._request.vcov.read(sample)

    @property
    def log_price(self) -> bool:
        return self._spec.outcome.log

    @property
    def has_rest(self) -> bool:
        """Whether a house's gradient grows with the rest of it."""
        return self.log_price and self._request.at in OWN_PRICE

    def coefficients(self) -> pd.DataFrame:
        """Check the regression, and give its estimates and errors."""
        spec = self._spec
        estimates = self._estimates
        by_row = self._fit.dependence
        counts = Counts.of(by_row, self._fit.sales.effects, self._rows, pool=processes.summed)
        which = " in this process" if jax.process_count() > 1 else ""
        check_regression(spec, estimates, counts, self._where + which)
        if not estimates.kept[len(spec.controls) :].all():
            raise gradient_not_identified(spec, self._request.amenity, estimates.kept, self._where)
        self._small_sample = counts.factor(int(estimates.kept.sum()))
        if self._request.vcov.ways:
            variance = self._clustered_variance(counts)
        else:
            variance = np.diag(sandwich(estimates, counts, by_row))[1:]
        values = np.array([estimates.coef, standard_errors(variance)])
        table = spec.by_term(values, np.array([estimates.kept, estimates.kept]))
        return table.set_axis(["Estimate", "Std. Error"]).T

    def _clustered_variance(self, counts: Counts) -> np.ndarray:
        """Of each coefficient, as `fit_prices` gives it; NaN if the market is one cluster."""
        fit = self._fit
        function = fit.function
        assert isinstance(function, HedonicFunction)
        unmoved = jax.tree.map(np.zeros_like, function)
        k = len(function.coef)
        units = np.eye(len(self._estimates.coef)) / jax.process_count()  # each asks for its share
        cotangents = [
            replace(unmoved, coef=unit[:k], shape=replace(unmoved.shape, coef=unit[k:]))
            for unit in units
        ]
        scores = fit.influence(cotangents).T[counts.counted]
        sets = enumerate(fit.sales.effects.codes if fit.sales.effects else ())
        effects = {f"_effect {i}": np.asarray(codes)[fit.rows][counts.counted] for i, codes in sets}
        totals = ClusterTotals(self._request.vcov, len(units))
        totals.add(self.own[counts.counted], scores, codes=effects)
        cells = totals.pooled()
        counts = counts.clustered(cells.dependence, [cells.labels[n].to_numpy() for n in effects])
        if counts.clusters == 1:
            return np.full(len(units), np.nan)
        rank = int(self._estimates.kept.sum())
        self._small_sample = counts.factor(rank)
        return self._small_sample * np.diag(repaired(cells.dependence.meat(cells.scores)))

    def price(self, sample: Sample) -> ImplicitPrices:
        """P′ and P″ for a table of this market's buyers, dropping those who cannot be priced."""
        at = priced_at(self._request.at, self.log_price)
        markets, found = self._spec.reader.read(sample, at, self._request.annualize)
        priced_markets = [PricedMarket(self._fit, houses, rows) for rows, houses in found.values()]
        return ImplicitPrices.of(
            priced_markets, sample, amenity_levels(sample, self._spec.amenities), markets
        )

    def by_level(self) -> pd.DataFrame:
        """Return `shared_levels.by_level` for this process's sales, or none if few share one."""
        fit = self._fit
        z = np.asarray(fit.sales.z)[0, fit.rows]
        *columns, outcome = fit.sales.trimmed(np.asarray(fit.sales.columns))
        effects = effects_by_row(
            fit.sales.effects, cast(HedonicFunction, fit.function).effects[None]
        )[0]
        residuals = np.asarray(outcome - self._estimates.coef @ np.array(columns) - effects)[
            fit.rows
        ]
        levels = by_level(z, residuals, fit.weights[fit.rows])
        return levels if len(z) and are_shared(z) else levels[:0]

    def price_errors(self, buyers: pd.DataFrame, number: int) -> Derivatives:
        """Return draws of the error in the ``buyers``' prices. ``number`` is the market's."""
        # A sale's signs follow from her rank in the whole market, so processes pool some columns.
        names = (*self._numbers, *self._request.design_columns)
        columns = {name: self.own[among(name, self.own.columns)] for name in names}
        sales = Sample(processes.pooled(pd.DataFrame(columns)), "sales")
        counts = self._request.weights_of(sales.frame) if self._request.counted else None
        signs = random_signs(
            self._request.vcov.read(sales, counts), list(map(sales.values, self._numbers)), number
        )
        start = processes.gathered(len(self.own))[: jax.process_index()].sum()
        signs = signs[:, start : start + len(self.own)]
        moves = self._fit.moves(signs * np.sqrt(self._small_sample))
        if buyers.empty:
            none = np.zeros((0, DRAWS), np.float32)
            return Derivatives(
                none[..., None], none[..., None, None], none if self.has_rest else None
            )
        (priced,) = self.price(Sample(buyers, "buyers")).priced_markets
        draws = on_host(price_moves(*priced.resident, moves))
        return jax.tree.map(lambda values: values[: len(buyers)], draws)

    def common_gradient(
        self, buyers: pd.DataFrame, share: np.ndarray, level: float
    ) -> tuple[float, np.ndarray]:
        """The typical house's P′ at a ``level``, and each sale's influence (2 × sales).

        That is on this P′, and on the mean of the ``buyers``' own, each with her ``share``.
        """
        function = self._fit.function
        assert isinstance(function, HedonicFunction)
        at = "typical" if self.log_price else None
        houses = function.typical_houses(np.array([[level]]), self._request.annualize, at)
        typical = PricedMarket(self._fit, houses, np.arange(1))
        each_process = np.ones(1) / jax.process_count()
        of_common = typical.influence([Cotangent(each_process)])
        of_mean = self.influence(buyers, [Cotangent(share)])
        self.coefficients()  # which finds the correction
        scores = np.vstack([of_common, of_mean]) * np.sqrt(self._small_sample)
        return float(typical.derivatives().gradient[0, 0]), scores

    def influence(self, buyers: pd.DataFrame, cotangents: list[Cotangent]) -> np.ndarray:
        """`PricedMarket.influence` of this process's sales. It may have none of the ``buyers``."""
        if buyers.empty:
            unmoved = jax.tree.map(np.zeros_like, self._fit.function)
            return self._fit.influence([unmoved] * len(cotangents))
        (priced,) = self.price(Sample(buyers, "buyers")).priced_markets
        return priced.influence(cotangents)


@jax.jit
def _influence(sales: LinearSales, cotangents: PriceFunction[Houses], weights: Array) -> jax.Array:
    _, pullback, _ = jax.vjp(sales.fit, weights, has_aux=True)
    return jax.lax.map(lambda cotangent: pullback(cotangent)[0] * weights, cotangents).T


@jax.jit
def _moves(sales: LinearSales, changes: Array, weights: Array) -> PriceFunction[Houses]:
    return function_moves(sales, weights, changes.T)


def _resized(sales: LinearSales, size: int) -> LinearSales:
    """Every process must give arrays of one size, and run one program."""
    if sales.effects and jax.process_count() > 1:
        sales = replace(sales, effects=FixedEffects(sales.effects.codes, sales.effects.sizes))
    if size == sales.size:
        return sales
    rows = (sales.columns, sales.z, sales.inputs, sales.effects)
    columns, z, inputs, effects = jax.tree.map(lambda a: pad(a.T, size).T, rows)
    return replace(sales, columns=columns, z=z, inputs=inputs, effects=effects)
