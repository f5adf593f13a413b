"""Make the bootstrap's draws, and go through them again for other statistics."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from hedojax.analysis.interface import FAILED, BootstrapDraw, FittedState, Refit
from hedojax.errors import InferenceWarning, warn
from hedojax.inference.dependence import Vcov, warn_if_few_clusters
from hedojax.inference.draws import draw_multipliers
from hedojax.prices.draws import Repricer, refit
from hedojax.prices.market import PriceFunction, sales_rows
from hedojax.runtime.parallel import concurrently

Result = TypeVar("Result")

_BYTES_PER_ROW = 120  # held by one draw while it runs


class DrawResult(NamedTuple):
    """One draw's result. ``functions`` is None if its price functions were too large to keep."""

    refit: Refit
    functions: list[PriceFunction] | None


class Resampler:
    """Turns a draw's number into its weights, and those into estimates.

    Attributes:
        vcov: whose clusters share a weight.
    """

    def __init__(
        self, state: FittedState, seed: int, cluster: str | None, gigabytes: float
    ) -> None:
        self.state = state
        self.seed = seed
        self.vcov = (
            state.errors.dependence.vcov if cluster is None else Vcov.parse({"CRV1": cluster})
        )
        if self.vcov.window:
            warn(
                "The bootstrap weights rows independently, unlike the fit's Conley errors. Pass "
                "cluster= a column of areas wider than the cutoff.",
                InferenceWarning,
            )
            self.vcov = Vcov("hetero")

        # Markets with no buyers are refitted too, since the draws can price other houses.
        self._fits = state.prices.market_fits
        sold = sales_rows(self._fits)
        dependence = replace(state.errors.dependence, vcov=self.vcov, sales_rows=sold)
        self._units = dependence.units()
        if cluster is not None:
            warn_if_few_clusters(self.vcov, dependence.among_buyers.cluster_count())
        self._repricer = Repricer(self._fits, state.pieces, state.size)
        self._bytes = gigabytes * 1e9
        self._at_once = int(self._bytes / 2 / (_BYTES_PER_ROW * (len(sold) + state.size)))

    def run(self, numbers: Sequence[int], devices: Sequence[jax.Device]) -> Iterator[DrawResult]:
        """Redo both stages for each of the draws."""
        size = sum(leaf.nbytes for fit in self._fits for leaf in jax.tree.leaves(fit.function))
        keep_functions = size * len(numbers) < self._bytes / 4

        def one_draw(number: int) -> DrawResult:
            multipliers = draw_multipliers(self._units, self.seed, number)
            functions = refit(self._fits, multipliers.sales)
            if functions is None:
                return DrawResult(Refit(np.full(len(self.state.estimates), np.nan), FAILED), None)
            refitted = self.state.refit(
                BootstrapDraw(multipliers.buyers, self._repricer(functions))
            )
            return DrawResult(refitted, functions if keep_functions else None)

        return concurrently(one_draw, numbers, devices, self._at_once)

    def replay(
        self,
        results: dict[int, DrawResult],
        function: Callable[[BootstrapDraw], Result],
        repricer: Repricer | None = None,
    ) -> Iterator[tuple[int, Result]]:
        """``function`` of each draw that did not fail, with the draw's number.

        With a ``repricer``, the draws hold its rows' prices instead of the buyers'.
        """

        def one_draw(number: int) -> Result:
            result = results[number]
            multipliers = draw_multipliers(self._units, self.seed, number)
            functions = result.functions or refit(self._fits, multipliers.sales) or []
            prices = (repricer or self._repricer)(functions)
            return function(BootstrapDraw(multipliers.buyers, prices, result.refit.theta))

        good = [number for number, result in results.items() if result.refit.status != FAILED]
        return zip(good, concurrently(one_draw, good, most=self._at_once), strict=True)
