"""Make the bootstrap's draws, and go through them again for other statistics."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from hedojax.analysis.interface import FAILED, BootstrapDraw, FittedState, Refit
from hedojax.analysis.statistic import Statistic
from hedojax.errors import InferenceWarning, warn_and_note
from hedojax.generics import Result
from hedojax.inference.blocks import MovingBlocks
from hedojax.inference.dependence import ClusterOption, Vcov, warn_if_few_clusters
from hedojax.inference.weighting import Weighting
from hedojax.prices.draws import Repricer, refit
from hedojax.prices.market import PriceFunction, sales_rows
from hedojax.runtime.compiling import repeated
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.progress import step

_BYTES_PER_ROW = 120  # held by one draw while it runs
_AGREEMENT = 1.15  # a larger ratio of the draws' error to the analytic one draws a warning
# Compiled as if for this many, so that a draw's digits do not depend on how many others there are.
_DRAWS = 16
_SHOCKS = 2**31  # a random stream apart from those of the weights


class DrawResult(NamedTuple):
    """One draw's result. ``functions`` is None if its price functions were too large to keep."""

    refit: Refit
    functions: list[PriceFunction] | None


class Resampler:
    """Turns a draw's number into its weights, and those into estimates.

    Attributes:
        vcov: the buyers' clusters, which share a weight.
        weights: who shares one, in words.
        exact: whether they follow the clusters for every statistic.
        cautions: where the draws cannot follow the fit's errors.
    """

    def __init__(
        self, state: FittedState, seed: int, cluster: ClusterOption, gigabytes: float
    ) -> None:
        self.state = state
        self.seed = seed
        self.cautions: list[str] = []
        fitted = state.errors.dependence
        self.vcov = fitted.vcov if cluster is None else Vcov.parse(None, cluster, fitted.buyers)

        # Markets with no buyers are refitted too, since the draws can price other houses.
        self._fits = state.prices.market_fits
        sold = sales_rows(self._fits)
        dependence = replace(fitted, vcov=self.vcov, sales_rows=sold)
        self._dependence = dependence
        of_sales = dependence.among_sales.vcov if dependence.among_both is None else self.vcov
        self.weights = _describe(self.vcov, of_sales if len(sold) else self.vcov)
        spatial = self.vcov.window or of_sales.window
        self._weighting = MovingBlocks(dependence) if spatial else Weighting.of(dependence)
        self.exact = self._weighting.exact
        if not self.exact:
            scores = self._scores(state.key_statistics())
            self._weighting = self._weighting.tuned(scores)
            self.cautions += self._warn_of_disagreement(scores)
        if cluster is not None:
            warn_if_few_clusters(self.vcov, dependence.among_buyers.cluster_count())
        self._repricer = Repricer(self._fits, state.priced_markets, state.size)
        self._bytes = gigabytes * 1e9
        self._at_once = int(self._bytes / 2 / (_BYTES_PER_ROW * (len(sold) + state.size)))

    def check_agreement(self, statistic: Statistic) -> None:
        """Warn if the draws will not have this statistic's analytic error."""
        self._warn_of_disagreement(self._scores([statistic]))

    def _scores(self, statistics: Sequence[Statistic]) -> np.ndarray:
        """Each buyer's and then each sale's influence (rows × statistics)."""
        _, buyers, sales = self.state.scores(statistics)
        return np.vstack([buyers.common, sales.common])

    def _warn_of_disagreement(self, scores: np.ndarray) -> list[str]:
        analytic = self._dependence.variances(scores)
        ratios = np.sqrt(self._weighting.variance(scores)[analytic > 0] / analytic[analytic > 0])
        if not (np.maximum(ratios, 1 / ratios) > _AGREEMENT).any():
            return []
        ends = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (ratios.min(), ratios.max())))
        what = (
            "the Conley window" if isinstance(self._weighting, MovingBlocks) else "these clusters"
        )
        return warn_and_note(
            f"The bootstrap cannot follow {what} for every statistic at once. Here its "
            f"errors will be about {ends} times the analytic ones. Report those, or cluster both "
            "tables on one column.",
            InferenceWarning,
        )

    def run(self, numbers: Sequence[int], devices: Sequence[jax.Device]) -> Iterator[DrawResult]:
        """Redo both stages for each of the draws."""
        size = sum(leaf.nbytes for fit in self._fits for leaf in jax.tree.leaves(fit.function))
        keep_functions = size * len(numbers) < self._bytes / 4

        def one_draw(number: int) -> DrawResult:
            multipliers = self._weighting.draw(self.seed, number)
            functions = refit(self._fits, multipliers.sales)
            if functions is None:
                return DrawResult(Refit(np.full(len(self.state.estimates), np.nan), FAILED), None)
            seed = (self.seed, number, _SHOCKS)
            draw = BootstrapDraw(multipliers.buyers, self._repricer(functions), seed=seed)
            refitted = self.state.refit(draw)
            return DrawResult(refitted, functions if keep_functions else None)

        return concurrently(repeated(_DRAWS)(one_draw), numbers, devices, self._at_once)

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
            step(f"draw {number}")
            result = results[number]
            multipliers = self._weighting.draw(self.seed, number)
            functions = result.functions or refit(self._fits, multipliers.sales) or []
            prices = (repricer or self._repricer)(functions)
            return function(BootstrapDraw(multipliers.buyers, prices, result.refit.theta))

        good = [number for number, result in results.items() if result.refit.status != FAILED]
        made = concurrently(repeated(_DRAWS)(one_draw), good, most=self._at_once)
        return zip(good, made, strict=True)


def _describe(buyers: Vcov, sales: Vcov) -> str:
    def of(vcov: Vcov) -> str:
        if vcov.window:
            return f"by moving squares, for {vcov}"
        return str(vcov) if vcov.ways else "by row"

    of_buyers, of_sales = of(buyers), of(sales)
    return of_buyers if of_buyers == of_sales else f"buyers {of_buyers}; sales {of_sales}"
