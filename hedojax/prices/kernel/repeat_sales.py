"""`fit_repeat_sales` and its result."""

from typing import Any

import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.data.files.table import Table
from hedojax.data.formula import quote
from hedojax.data.labels import factorize, show
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import OptionError
from hedojax.inference.dependence import Vcov, standard_errors, warn_if_few_clusters
from hedojax.prices.base import OUTSIDE, ImplicitPrices, check_annualize
from hedojax.prices.covariance import MarketErrors
from hedojax.prices.estimated import EstimatedPrices, Piece, evaluate
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel import support
from hedojax.prices.kernel.pairs import Pairing, slope_influence
from hedojax.prices.kernel.pointwise import covariance_between, lattice
from hedojax.report import figures, tables


@float64
def fit_repeat_sales(
    data: Table,
    *,
    price: str,
    amenity: str,
    house: str,
    time: str,
    bandwidth: Any = "rule",
    annualize: float = 1.0,
    vcov: Any = None,
) -> "RepeatSalesFit":
    """Estimate the price gradient over amenity and time from houses that sold more than once.

    Differencing consecutive sales removes everything about a house that does not change.

    Args:
        data: one row a sale, in any order. It is never changed.
        price: the column of real prices, in levels.
        amenity: the amenity's column. It must change between sales.
        house: the column that identifies the house.
        time: a column of years or of dates.
        bandwidth: a pair (amenity, time) in standard deviations, or ``"rule"``, ``"cv"``,
            ``"monotone"`` or ``"one-sign"``. One number serves for both; a pair may mix the kinds.
        annualize: yearly rent per unit of sale price; the papers use 0.05.
        vcov: as in `fit_prices`, with a pair of sales placed at the later one. By default errors
            are clustered by house.
    """
    pair = (
        tuple(bandwidth) if isinstance(bandwidth, tuple | list | np.ndarray) else (bandwidth,) * 2
    )
    if len(pair) != 2 or (pair[1] in ("monotone", "one-sign") and pair[1] != pair[0]):
        raise OptionError(f"bandwidth={bandwidth!r} must be a pair (amenity, time), or one rule.")
    choices = [rules.check_bandwidth(choice) for choice in pair]
    sample = Sample(data, "sales")
    sample.column(house)
    errors = Vcov.parse({"CRV1": quote(house)} if vcov is None else vcov)
    names = (price, amenity, house, time)
    return RepeatSalesFit(sample, names, choices, check_annualize(annualize), errors)


class RepeatSalesFit(EstimatedPrices):
    """A price gradient over amenity and time. Made by `fit_repeat_sales`.

    Attributes:
        bandwidth: (amenity, time), in standard deviations over all repeat sales.
        nobs: sales that are in a pair.
        dropped: the other rows, counted by reason.
    """

    annualize: float
    market: str
    _warn_outside = True

    def __init__(
        self,
        sample: Sample,
        names: tuple[str, str, str, str],
        choices: Any,
        annualize: float,
        vcov: Vcov,
    ) -> None:
        self._price_name, amenity, self._house, self.market = names
        self.amenities, self.annualize = (amenity,), annualize
        self._sample, self._choices = sample, choices
        pairing = self._pairing = Pairing(sample, *names)
        self.nobs, self.dropped = len(pairing.points), sample.dropped
        self._dependence = vcov.read(sample)
        self._errors = MarketErrors.count(self._dependence[pairing.rows], None, len(pairing.rows))
        warn_if_few_clusters(vcov, self._errors.dependence.count())
        self.bandwidth = pairing.choose(*choices)
        fit, self._solution, self._support = pairing.fit(self.bandwidth)
        self._fits = [fit]
        advice = (
            "Its changes must differ from the passing of time (a house's age does not). If they "
            "do, widen the bandwidths or leave out any outliers."
        )
        self._support.require(pairing.points, amenity, "", advice)

    def summary(self) -> tables.Summary:
        """The sample and the bandwidths."""
        units = np.multiply(self.bandwidth, self._pairing.sd)
        time = self.market if self._sample.column(self.market).dtype.kind in "iuf" else "a year"
        each = zip(
            self._choices,
            self.bandwidth,
            units[:, None].tolist(),
            (*self.amenities, time),
            strict=True,
        )
        facts = {
            "Model": self._describe(),
            "Sales": f"{self.nobs:,} in {len(self._pairing.rows):,} pairs",
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": str(self._dependence.vcov),
            "Bandwidths": "; ".join(rules.describe(*one) for one in each),
        }
        notes = [*self._pairing.notes, "gradient() and plot() show the curves."]
        return tables.summary("Hedonic prices (repeat sales)", facts, [], notes)

    @float64
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw each year's price function and its gradient, with pointwise 1 − alpha bands.

        Differences leave the level of prices unknown, so each function starts from zero. ``ax`` is
        two axes, or one for the gradient alone. Returns the axes.
        """
        from scipy.integrate import cumulative_trapezoid

        sweeps = self._pairing.sweeps(61)
        points = np.concatenate(list(sweeps.values()))
        rows = np.arange(len(points))
        piece = self._pairing.piece(self._fits[0], points, rows, self.annualize)
        gradient = np.asarray(piece.derivatives()[0])[rows]
        error = standard_errors(self._piece_covariance(piece, gradient, rows, rows))
        gradient[self._support.check(points / self._pairing.sd)[1]] = np.nan
        prices, gradients = {}, {}
        for year, at in zip(map(show, sweeps), np.split(rows, len(sweeps)), strict=True):
            x, y, margin = (
                points[at, 0],
                gradient[at, 0],
                tables.critical_value(alpha) * error[at, 0],
            )
            gradients[year] = pd.DataFrame({"x": x, "y": y, "low": y - margin, "high": y + margin})
            level = cumulative_trapezoid(y, x, initial=0) / self.annualize
            prices[year] = pd.DataFrame({"x": x, "y": level})
        rug, name = self._pairing.points[:, 0] * self._pairing.sd[0], self.amenities[0]
        label = "Sale price, relative to the lowest level (money)"
        return figures.price_functions(
            ax, prices, gradients, rug, name, self.market, self.annualize, label
        )

    def _describe(self) -> str:
        over = f"{self.amenities[0]} and {self.market}"
        return f"repeat sales of {self._price_name} over {over}, annualize={self.annualize:g}"

    def _cautions(self, sample: Sample) -> list[str]:
        time, ends = (
            sample.times(self.market)[sample.keep] / self._pairing.sd[1],
            self._pairing.spreads[1],
        )
        near = np.mean(np.minimum(time - ends.low, ends.high - time) < self.bandwidth[1])
        note = (
            f"{tables.percent(near)} of purchases lie within a bandwidth of the first or last "
            "sale, "
            "where smoothing understates how gradients change over time, and so flattens slopes. "
            "Try a narrower time bandwidth."
        )
        return [note] * bool(near)

    def _identifying_columns(self) -> tuple[list[str], list[str], str]:
        return [self._price_name, *self.amenities], [self._house, self.market], self._price_name

    def _price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        z, time = sample.numeric(amenities[0]), sample.times(self.market)
        rows, pairing = np.flatnonzero(sample.keep), self._pairing
        points = np.column_stack([z[rows], time[rows]])
        piece = pairing.piece(self._fits[0], points, rows, self.annualize)
        years = factorize(pd.Series(np.floor(time))).used(sample.keep)
        implicit = evaluate([piece], sample, z[:, None], years.codes, years.levels.astype(int))
        (low, first), (high, last) = np.transpose([(s.low, s.high) for s in pairing.spreads])
        early_or_late = (time / pairing.sd[1] < first) | (time / pairing.sd[1] > last)
        implicit.flags[OUTSIDE] = (z / pairing.sd[0] < low) | (z / pairing.sd[0] > high)
        implicit.flags[f"a {self.market} outside the range of sales"] = early_or_late
        beyond = (time / pairing.sd[1] < self._support.mass.grid.origin[1]) | (
            time / pairing.sd[1] > self._support.high[1]
        )
        sample.drop(beyond, f"a {self.market} far outside the range of sales")
        support.flag(sample, implicit, [(self._support, rows, points / pairing.sd)])
        return implicit

    def _piece_covariance(
        self, piece: Piece, gradient: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        houses: Any = piece.houses
        n, pairs = len(piece.rows), len(self._pairing.rows)
        points = np.column_stack([houses.z[0, :n] / houses.unit, houses.time[:n]])
        ends = (
            self._support.mass.grid.origin,
            self._support.high,
            np.divide(self.bandwidth, np.sqrt(2)),
        )
        axes = list(map(lattice, *ends))
        axes[1] = min(axes[1], np.unique(points[:, 1]), key=len)

        def influence(nodes: np.ndarray) -> np.ndarray:
            padded = pad(nodes, padded_size(len(nodes), 64))
            at_nodes = (
                support.evaluate(f, padded) for f in (self._solution.slopes, self._solution.bread)
            )
            return np.asarray(slope_influence(piece.fit.sales, padded, *at_nodes))[
                : len(nodes), :pairs
            ].T

        def meat(scores: np.ndarray) -> np.ndarray:
            return self._errors.covariance(scores, 2)

        covariance = covariance_between(points, (a, b), axes, influence, meat, pairs)
        return covariance[:, None] * (self.annualize / houses.unit) ** 2
