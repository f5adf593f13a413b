"""`bootstrap`: both stages again, under random weights."""

import collections
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.change import Amount, Policy
from hedojax.analysis.curves import BuyerCurves, as_limit
from hedojax.analysis.draws import DrawResult, Resampler
from hedojax.analysis.interface import FAILED, NO_MAXIMUM, SOLVED, BootstrapDraw, Fit
from hedojax.analysis.settlement import Moving
from hedojax.analysis.welfare import HouseholdValues, Welfare, weighted_median
from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.sample import Sample
from hedojax.errors import InferenceWarning, OptionError, warn
from hedojax.inference.dependence import ClusterOption
from hedojax.inference.draws import errors_of_draws, percentile_interval, warn_if_infinite
from hedojax.prices.draws import Repricer
from hedojax.prices.interface import amenity_number, count_flags
from hedojax.report import figures, tables
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import progress_bar, shows_progress


@explains_calls
@float64
def bootstrap(
    fit: Fit,
    *,
    draws: int = 200,
    seed: int = 0,
    cluster: ClusterOption = None,
    start: int = 0,
    memory: float = 2.0,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> "Bootstrap":
    """Redo both stages under random weights. A buyer and her own sale share a weight.

    Draw k depends only on ``seed`` and k. An interrupt returns the draws made so far. Where
    random weights cannot follow the fit's clusters or Conley window, it warns.

    Args:
        fit: from `fit_mwtp` or `connect_the_dots`. Bandwidths and knots stay as they are.
        draws: how many.
        cluster: a column whose groups share a weight, or ``"a+b"``; by default the fit's clusters.
        start: the first draw's number. Jobs with different ranges can be joined with ``join``.
        memory: gigabytes that the draws may use. It sets how many run at once, not the results.
        devices: JAX devices to spread the draws over.
        progress: show a bar; by default only on a terminal or in a notebook.
    """
    if not isinstance(fit, Fit):
        raise OptionError("bootstrap takes the result of fit_mwtp or connect_the_dots.")
    whole = all(isinstance(n, int | np.integer) for n in (draws, seed, start))
    if not whole or draws < 1 or min(seed, start) < 0 or not memory > 0:
        raise OptionError(
            "draws and memory must be positive, and seed and start whole and not negative."
        )
    resampler = Resampler(fit.state, seed, cluster, memory)
    results = _run(resampler, range(start, start + draws), Placement.read(devices), progress)
    _warn_of_bad_draws(results)
    return Bootstrap(resampler, results)


def _run(
    resampler: Resampler, numbers: range, placement: Placement, progress: bool | None
) -> dict[int, DrawResult]:
    results = {}
    try:
        with progress_bar(len(numbers), "Bootstrap", progress) as bar:
            made = resampler.run(numbers, placement.devices)
            for number, result in zip(numbers, made, strict=True):
                results[number] = result
                bar.update()
    except KeyboardInterrupt:
        if not results:
            raise
        warn(
            f"Interrupted after {len(results):,} draws. Go on with start={max(results) + 1}.",
            InferenceWarning,
        )
    return results


def _warn_of_bad_draws(results: dict[int, DrawResult]) -> None:
    counts = collections.Counter(result.refit.status for result in results.values())
    bad = [f"{count:,} {status}" for status, count in counts.most_common() if status != SOLVED]
    if bad:
        warn(
            f"Of {len(results):,} draws: {', '.join(bad)}. Intervals count a draw with no finite "
            "maximum as an infinite slope, and leave out failed ones.",
            InferenceWarning,
        )


class Bootstrap(tables.Printable):
    """Made by `bootstrap`.

    A draw with no finite maximum has a slope of −∞, and counts in intervals. A failed one is NaN.
    """

    def __init__(self, resampler: Resampler, results: dict[int, DrawResult]) -> None:
        self.seed = resampler.seed
        self._state = resampler.state
        self._resampler = resampler
        self._results = results

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates, with a row a draw."""
        rows = [result.refit.estimates for result in self._results.values()]
        return pd.DataFrame(rows, self._index(), self._state.estimates.index)

    @property
    def status(self) -> pd.Series:
        """For each draw: "ok", "no finite maximum" or "failed"."""
        return pd.Series([one.refit.status for one in self._results.values()], self._index())

    def se(self) -> pd.Series:
        """Standard deviations of the draws."""
        warn_if_infinite(self.draws)
        return errors_of_draws(self.draws)

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals. An end is infinite if enough draws have no finite maximum.

        No draw shows that a few markets cannot bound the slope, so where the fit's own interval
        for it is lopsided, this one reaches at least as far.
        """
        table = percentile_interval(self.draws, alpha)
        if slope := self._state.slope_interval:
            return _widened(table, sorted(self._state.sign * end for end in slope.interval(alpha)))
        return table

    def summary(self) -> tables.Summary:
        """How the draws were made and how they ended, with errors and intervals."""
        counts = collections.Counter(self.status)
        ends = ", ".join(f"{counts[status]:,} {status}" for status in (SOLVED, NO_MAXIMUM, FAILED))
        estimated = bool(self._state.prices.market_fits)
        facts = {
            "Draws": f"{len(self._results):,} (seed {self.seed}): {ends}",
            "Weights": self._resampler.weights,
            "Redone": "both stages" if estimated else "the second stage; prices are known",
        }
        table = _with_errors(self._state.estimates, self.draws, self.confint())
        return tables.summary(
            "Bootstrap", facts, [table.rename_axis(None)], self._resampler.cautions
        )

    def join(self, *others: Self) -> Self:
        """These draws together with those of other jobs on the same fit, seed and clusters."""
        joined: Self = copy.copy(self)
        for other in others:
            joined._add(other)
        return joined

    @float64
    @shows_progress("Valuing the draws")
    def welfare(
        self,
        change: Amount = None,
        *,
        scale: Amount = None,
        to: Amount = None,
        clip: bool = True,
        moving: bool = False,
    ) -> "BootstrapWelfare":
        """The value of a change in each draw. The arguments are those of the fit's ``welfare``."""
        values = HouseholdValues.of(self._state, Policy(change, scale, to), clip, moving)
        by_buyer = values.households.by_buyer
        old = by_buyer(values.change.old)
        new = by_buyer(values.change.new)
        valued = by_buyer(values.change.sample.keep)
        if not self._resampler.exact:
            mean = values.mean_over(np.flatnonzero(values.change.sample.keep))
            self._resampler.check_agreement(mean)

        def summarise(draw: BootstrapDraw) -> dict[str, float]:
            curves = self._state.curves(draw)
            weights = curves.weights * valued
            if isinstance(values.settlement, Moving):
                each = replace(values.settlement, weights=weights).worth(curves, values.clip)
            else:
                each = curves.values(curves.after(old, new), values.clip)
            mean = np.average(np.where(weights > 0, each, 0), weights=weights)
            found = {"mean": float(as_limit(mean))}
            if curves.individual:  # these have heavy tails
                found["median"] = weighted_median(each, weights)
            return found

        rows = dict(self._resampler.replay(self._results, summarise))
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(self._index())
        return BootstrapWelfare(values, table)

    @float64
    @shows_progress("Pricing the draws")
    def gradient(
        self, data: Table, *, alpha: float = 0.05, amenity: str | None = None
    ) -> pd.DataFrame:
        """The price gradient at each row of ``data``, with its error and percentile band."""
        prices = self._state.prices
        sample = Sample(data, "houses")
        if not prices.market_fits:
            raise OptionError("These prices are known, so their gradient has no band.")
        i = amenity_number(prices.amenities, amenity)
        implicit = prices.price(sample, prices.amenities)
        sample.warn_of_dropped()
        count_flags(prices, sample, implicit)

        def gradient(draw: BootstrapDraw) -> np.ndarray:
            assert draw.prices is not None
            return np.asarray(draw.prices.gradient)[:, i]

        priced_markets = implicit.priced_markets.without_dropped(sample.keep)
        repricer = Repricer(prices.market_fits, priced_markets, len(sample))
        draws = [each for _, each in self._resampler.replay(self._results, gradient, repricer)]
        table = _band(pd.Series(implicit.gradient[:, i], name="gradient"), draws, alpha)
        table.loc[~sample.keep] = np.nan
        return table.set_axis(sample.frame.index)

    @float64
    @shows_progress("Tracing the draws")
    def curve(self, *, alpha: float = 0.05, amenity: str | None = None) -> pd.DataFrame:
        """A typical MWTP curve along the amenity, with its error and percentile band."""
        state = self._state
        i = amenity_number(state.amenities, amenity)
        fitted = state.curves()
        low, high = np.quantile(fitted.levels[:, i], [0.01, 0.99])
        x = np.linspace(low, high, 21 if fitted.individual else 101)
        buyer = state.typical_buyer(i, fitted.weights > 0)

        def typical(curves: BuyerCurves) -> np.ndarray:
            """A typical buyer's curve if it is shared; otherwise the median at each level."""
            if not curves.individual:
                return as_limit(curves.of_buyer(buyer, i, x)[0])
            return np.array([weighted_median(y, curves.weights) for y in curves.of_everybody(x)])

        each = self._resampler.replay(self._results, lambda draw: typical(state.curves(draw)))
        table = _band(pd.Series(typical(fitted), name="MWTP"), [y for _, y in each], alpha)
        return table.set_axis(pd.Index(x, name=state.amenities[i]))

    @float64
    @shows_progress("Collecting the draws")
    def households(self) -> pd.DataFrame:
        """For `connect_the_dots`, each household's standard errors over the draws."""
        estimate = self._state.by_household()
        if estimate is None:
            raise OptionError("Only a result of connect_the_dots has a curve for each household.")
        count = 0
        total = 0 * estimate
        squares = 0 * estimate
        for _, table in self._resampler.replay(self._results, self._state.by_household):
            assert table is not None
            count += 1
            total += table - estimate
            squares += (table - estimate) ** 2
        variance = (squares - total**2 / count) / (count - 1)
        return variance.clip(lower=0) ** 0.5

    def plot(
        self, ax: figures.Canvas = None, *, alpha: float = 0.05, amenity: str | None = None
    ) -> figures.Drawn:
        """Draw `curve`. Returns the axes."""
        table = self.curve(alpha=alpha, amenity=amenity)
        name = str(table.index.name)
        reach = 5 * table["MWTP"].abs().max()  # an unbounded band runs off the figure
        line = table.drop(columns="se").set_axis(["y", "low", "high"], axis=1).clip(-reach, reach)
        panel = figures.panels(ax)[0]
        figures.curves(panel, {"MWTP": line.assign(x=table.index)})
        return figures.finish(panel, name, figures.mwtp_label(self._state.prices.annualize, name))

    def _index(self) -> pd.Index:
        return pd.Index(list(self._results), name="draw")

    def _add(self, other: Self) -> None:
        own = self._state.estimates
        theirs = other._state.estimates
        same = (
            (self.seed, self._resampler.vcov) == (other.seed, other._resampler.vcov)
            and own.index.equals(theirs.index)
            and np.allclose(own, theirs, rtol=1e-8, atol=0, equal_nan=True)
        )
        if not same:
            raise OptionError("Only runs with the same fit, seed and clusters can be joined.")
        if shared := self._results.keys() & other._results.keys():
            raise OptionError(f"Both runs have draw {min(shared)}. Give each its own start=.")
        both = self._results | other._results
        self._results = {number: both[number] for number in sorted(both)}


class BootstrapWelfare(tables.Printable):
    """The value of a change over the draws, in money per household and year.

    Attributes:
        mean: the fit's own mean value.
        draws: each draw's mean value; for `connect_the_dots`, its median too.
    """

    def __init__(self, values: HouseholdValues, draws: pd.DataFrame) -> None:
        self._values = values
        self._fitted = Welfare(values)
        self.mean = self._fitted.mean
        self.draws = draws

    @property
    def se(self) -> float:
        """Standard deviation of the draws' mean value."""
        warn_if_infinite(self.draws[["mean"]])
        return float(errors_of_draws(self.draws)["mean"])

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, with a row for each column of ``draws``.

        Where the slope's interval is lopsided, the mean's reaches at least as far as the fit's.
        """
        table = percentile_interval(self.draws, alpha)
        return (
            _widened(table, self._fitted.confint(alpha))
            if self._values.state.slope_interval
            else table
        )

    def summary(self) -> tables.Summary:
        """Estimates with their errors and 95% intervals."""
        estimates = pd.Series({"mean": self.mean, "median": self._fitted.median}, name="Estimate")
        facts = {
            "Unit": f"{self._values.unit}, per household",
            "Draws": int(self.draws["mean"].count()),
        }
        table = _with_errors(estimates.loc[self.draws.columns], self.draws, self.confint())
        return tables.summary(f"Value of {self._values.change.description}", facts, [table])


def _widened(intervals: pd.DataFrame, ends: Sequence[float]) -> pd.DataFrame:
    """Extend the first of the ``intervals`` to these ``ends``."""
    low, high = intervals.iloc[0]
    intervals.iloc[0] = min(low, ends[0]), max(high, ends[1])
    return intervals


def _with_errors(
    estimates: pd.Series, draws: pd.DataFrame, intervals: pd.DataFrame
) -> pd.DataFrame:
    """A row for each estimate, with the error of its column of ``draws``, and its interval."""
    return pd.concat([estimates, errors_of_draws(draws), intervals], axis=1)


def _band(estimates: pd.Series, each: list[np.ndarray], alpha: float) -> pd.DataFrame:
    draws = pd.DataFrame(np.array(each))
    table = _with_errors(estimates, draws, percentile_interval(draws, alpha))
    return table.rename(columns={"Std. Error": "se"})
