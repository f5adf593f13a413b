"""`bootstrap`: both stages again, under random weights."""

import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hedojax._parallel import concurrently
from hedojax._placement import Placement
from hedojax._precision import float64
from hedojax.data.files.table import Table
from hedojax.data.sample import Sample
from hedojax.demand.redraw import Prices, Redraw
from hedojax.errors import InferenceWarning, OptionError, _warn
from hedojax.inference.dependence import Vcov, warn_if_few_clusters
from hedojax.inference.resampling import percentile_interval, random_weights, spread
from hedojax.prices.estimated import narrowed
from hedojax.prices.resampled import Repricer, ResampledPrices
from hedojax.report import figures, tables
from hedojax.report.progress import progress_bar

_BYTES_PER_ROW = 120  # held by one draw while it runs


class _Draw(NamedTuple):
    estimates: np.ndarray
    status: str
    kept: Any
    functions: list[Any] | None  # None if they were too large to keep


@float64
def bootstrap(
    fit: Any,
    *,
    draws: int = 200,
    seed: int = 0,
    cluster: str | None = None,
    start: int = 0,
    memory: float = 2.0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> "Bootstrap":
    """Redo both stages under random weights. A buyer and her own sale share a weight.

    Draw k depends only on ``seed`` and k. An interrupt returns the draws made so far.

    Args:
        fit: from `fit_mwtp` or `connect_the_dots`. Bandwidths and knots stay as they are.
        draws: how many.
        cluster: a column whose groups share a weight, or ``"a+b"``; by default the fit's clusters.
        start: the first draw's number. Jobs with different ranges can be joined with ``join``.
        memory: gigabytes that the draws may use. It sets how many run at once, not the results.
        devices: JAX devices to spread the draws over.
        progress: show a bar; by default only on a terminal or in a notebook.
    """
    if not hasattr(fit, "_redraw"):
        raise OptionError("bootstrap takes the result of fit_mwtp or connect_the_dots.")
    whole = all(isinstance(n, int | np.integer) for n in (draws, seed, start))
    if not whole or draws < 1 or min(seed, start) < 0 or not memory > 0:
        raise OptionError(
            "draws and memory must be positive, and seed and start whole and not negative."
        )
    result = Bootstrap(fit, seed, cluster, memory)
    result._run(range(start, start + draws), Placement.read(devices).devices, progress)
    return result


class Bootstrap(tables.Printable):
    """Made by `bootstrap`.

    A draw with no finite maximum has a slope of −∞, and counts in intervals. A failed one is NaN.
    """

    def __init__(self, fit: Any, seed: int, cluster: str | None, memory: float) -> None:
        self._fit, self.seed, self._memory = fit, seed, memory * 1e9
        redraw: Redraw = fit._redraw()
        self._redraw, self._prices = redraw, ResampledPrices(fit.prices)
        self._vcov = redraw.vcov if cluster is None else Vcov.parse({"CRV1": cluster})
        if self._vcov.window:
            _warn(
                "The bootstrap weights rows independently, unlike the fit's Conley errors. Pass "
                "cluster= a column of areas wider than the cutoff.",
                InferenceWarning,
            )
            self._vcov = Vcov("hetero")
        rows = (redraw.sample, redraw.rows, redraw.own_sale)
        self._units = self._prices.units(*rows, self._vcov, redraw.counts)
        if cluster is not None:
            warn_if_few_clusters(self._vcov, min(len(np.unique(u.buyers)) for u in self._units))
        self._repricer = Repricer(self._prices.fits, redraw.pieces, redraw.size)
        self._draws: dict[int, _Draw] = {}

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates, with a row a draw."""
        rows = [draw.estimates for draw in self._draws.values()]
        return pd.DataFrame(rows, self._index(), self._redraw.estimate.index)

    @property
    def status(self) -> pd.Series:
        """For each draw: "ok", "no finite maximum" or "failed"."""
        return pd.Series([draw.status for draw in self._draws.values()], self._index())

    def se(self) -> pd.Series:
        """Standard deviations of the draws."""
        return spread(self.draws)

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals. An end is infinite if enough draws have no finite maximum."""
        return percentile_interval(self.draws, alpha)

    def summary(self) -> tables.Summary:
        """How the draws were made and how they ended, with errors and intervals."""
        counts = self.status.value_counts()
        ends = ", ".join(f"{counts.get(s, 0):,} {s}" for s in ("ok", "no finite maximum", "failed"))
        facts = {
            "Draws": f"{len(self._draws):,} (seed {self.seed}): {ends}",
            "Weights": str(self._vcov)
            if self._vcov.ways
            else "by row, or by the first stage's clusters",
            "Redone": "both stages" if self._prices.fits else "the second stage; prices are known",
        }
        columns = [self._redraw.estimate, spread(self.draws, warn=False), self.confint()]
        return tables.summary("Bootstrap", facts, [pd.concat(columns, axis=1).rename_axis(None)])

    def join(self, *others: "Bootstrap") -> "Bootstrap":
        """These draws together with those of other jobs on the same fit, seed and clusters."""
        joined = copy.copy(self)
        for other in others:
            estimates = [b._redraw.estimate for b in (self, other)]
            same = estimates[0].index.equals(estimates[1].index)
            same = same and np.allclose(
                estimates[0], estimates[1], rtol=1e-8, atol=0, equal_nan=True
            )
            if not same or (self.seed, self._vcov) != (other.seed, other._vcov):
                raise OptionError("Only runs with the same fit, seed and clusters can be joined.")
            if shared := joined._draws.keys() & other._draws.keys():
                raise OptionError(f"Both runs have draw {min(shared)}. Give each its own start=.")
            joined._draws = dict(
                sorted((joined._draws | other._draws).items(), key=operator.itemgetter(0))
            )
        return joined

    @float64
    def welfare(
        self, change: Any = None, *, scale: Any = None, to: Any = None, clip: bool = True
    ) -> "BootstrapWelfare":
        """The value of a change in each draw. The arguments are those of the fit's ``welfare``."""
        value = self._fit.welfare(change, scale=scale, to=to, clip=clip)
        rows = dict(self._each(self._redraw.valuer(value._change, bool(clip))))
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(self._index())
        return BootstrapWelfare(value, table)

    @float64
    def gradient(
        self, data: Table, *, alpha: float = 0.05, amenity: str | None = None
    ) -> pd.DataFrame:
        """The price gradient at each row of ``data``, with its error and percentile band."""
        prices, sample = self._fit.prices, Sample(data, "houses")
        if not self._prices.fits:
            raise OptionError("These prices are known, so their gradient has no band.")
        i = prices._amenity_number(amenity)
        implicit = prices._price(sample, prices.amenities)
        sample.warn_of_dropped()
        prices._report_flags(sample, implicit)
        pieces = [(piece, piece.rows) for piece in narrowed(implicit.pieces, sample.keep)]
        repricer = Repricer(self._prices.fits, pieces, len(sample))
        each = self._each(lambda prices, *_: np.asarray(prices[0])[:, i], repricer)
        table = _band(implicit.gradient[:, i], [draw for _, draw in each], alpha, "gradient")
        return table.where(pd.Series(sample.keep), axis=0).set_axis(sample.frame.index)

    @float64
    def curve(self, *, alpha: float = 0.05, amenity: str | None = None) -> pd.DataFrame:
        """A typical MWTP curve along the amenity, with its error and percentile band."""
        name, levels, along = self._redraw.curve(amenity)
        estimate = along(None, np.ones(len(self._redraw.rows)), None)
        table = _band(estimate, [draw for _, draw in self._each(along)], alpha, "MWTP")
        return table.set_axis(pd.Index(levels, name=name))

    @float64
    def households(self) -> pd.DataFrame:
        """For `connect_the_dots`, each household's standard errors over the draws."""
        if not hasattr(self._redraw, "households"):
            raise OptionError("Only a result of connect_the_dots has a curve for each household.")
        estimate = self._redraw.households(None, None, None)
        count, total, squares = 0, 0 * estimate, 0 * estimate
        for _, table in self._each(self._redraw.households):
            error = table - estimate
            count, total, squares = count + 1, total + error, squares + error**2
        return ((squares - total**2 / count) / (count - 1)).clip(lower=0) ** 0.5

    def plot(self, ax: Any = None, *, alpha: float = 0.05, amenity: str | None = None) -> Any:
        """Draw `curve`. Returns the axes."""
        table, ax = self.curve(alpha=alpha, amenity=amenity), figures.panels(ax)[0]
        name = table.index.name
        line = table.drop(columns="se").reset_index().set_axis(["x", "y", "low", "high"], axis=1)
        reach = 5 * line["y"].abs().max()  # an unbounded band runs off the figure
        figures.curves(ax, {"MWTP": line.clip(-reach, reach).assign(x=line["x"])})
        unit = figures.money(self._fit.prices.annualize)
        return figures.finish(ax, name, f"MWTP ({unit} per unit of {name})")

    def _index(self) -> pd.Index:
        return pd.Index(list(self._draws), name="draw")

    def _map(
        self, function: Callable[[int], Any], numbers: Any, devices: Any = None
    ) -> Iterator[Any]:
        rows = len(self._prices.rows) + self._redraw.size
        return concurrently(
            function, numbers, devices, int(self._memory / 2 / (_BYTES_PER_ROW * rows))
        )

    def _run(self, numbers: range, devices: Any, progress: bool | None) -> None:
        size = sum(a.nbytes for fit in self._prices.fits for a in jax.tree.leaves(fit.function))
        keep_functions = size * len(numbers) < self._memory / 4

        def draw(k: int) -> _Draw:
            buyers, sales = random_weights(self._units, self.seed, k)
            if (functions := self._prices.refit(sales)) is None:
                return _Draw(np.full(len(self._redraw.estimate), np.nan), "failed", None, None)
            prices = self._repricer(functions) if functions else None
            return _Draw(*self._redraw.solve(prices, buyers), functions if keep_functions else None)

        try:
            with progress_bar(len(numbers), "Bootstrap", progress) as bar:
                for k, result in zip(numbers, self._map(draw, numbers, devices), strict=True):
                    self._draws[k] = result
                    bar.update()
        except KeyboardInterrupt:
            if not self._draws:
                raise
            following = max(self._draws) + 1
            _warn(
                f"Interrupted after {len(self._draws):,} draws. Go on with start={following}.",
                InferenceWarning,
            )
        if bad := {s: n for s, n in self.status.value_counts().items() if s != "ok"}:
            _warn(
                f"Of {len(self._draws):,} draws: "
                f"{', '.join(f'{n:,} {s}' for s, n in bad.items())}. "
                "Intervals count a draw with no finite maximum as an infinite slope, and leave out "
                "failed ones.",
                InferenceWarning,
            )

    def _each(
        self, function: Callable[..., Any], repricer: Repricer | None = None
    ) -> Iterator[tuple[int, Any]]:
        """``function`` of the prices, the buyers' weights and what was kept, for each good draw."""

        def again(k: int) -> Any:
            draw, (buyers, sales) = self._draws[k], random_weights(self._units, self.seed, k)
            functions = self._prices.refit(sales) if draw.functions is None else draw.functions
            prices: Prices = (repricer or self._repricer)(functions) if functions else None
            return function(prices, buyers, draw.kept)

        good = [k for k, draw in self._draws.items() if draw.status != "failed"]
        return zip(good, self._map(again, good), strict=True)


class BootstrapWelfare(tables.Printable):
    """The value of a change over the draws, in money per household and year.

    Attributes:
        mean: the fit's own mean value.
        draws: each draw's mean value; for `connect_the_dots`, its median too.
    """

    def __init__(self, value: Any, draws: pd.DataFrame) -> None:
        self._value, self.mean, self.draws = value, value.mean, draws

    @property
    def se(self) -> float:
        """Standard deviation of the draws' mean value."""
        return float(spread(self.draws[["mean"]]).item())

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, with a row for each column of ``draws``."""
        return percentile_interval(self.draws, alpha)

    def summary(self) -> tables.Summary:
        """Estimates with their errors and 95% intervals."""
        estimate = pd.Series(
            {name: getattr(self._value, name) for name in self.draws}, name="Estimate"
        )
        table = pd.concat([estimate, spread(self.draws, warn=False), self.confint()], axis=1)
        facts = {
            "Unit": f"{self._value._unit}, per household",
            "Draws": int(self.draws["mean"].count()),
        }
        return tables.summary(f"Value of {self._value._change.description}", facts, [table])


def _band(estimate: np.ndarray, draws: list[np.ndarray], alpha: float, name: str) -> pd.DataFrame:
    table = pd.DataFrame(np.array(draws))
    columns = [pd.Series(estimate, name=name), spread(table, warn=False).rename("se")]
    return pd.concat([*columns, percentile_interval(table, alpha)], axis=1)
