"""`fit_repeat_sales` and its result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.parse import quote
from hedojax.data.labels import show
from hedojax.data.sample import Sample
from hedojax.data.wild import check_identifier, check_prices_paid, check_wild
from hedojax.errors import ExtrapolationWarning, OptionError, argument, routine, warn
from hedojax.inference.dependence import (
    ClusterOption,
    Vcov,
    VcovOption,
    standard_errors,
)
from hedojax.inference.joint import SalesTable
from hedojax.inference.link import SaleColumns
from hedojax.prices.gradient_errors import RowPairs
from hedojax.prices.interface import (
    check_annualize,
    discrete_among,
)
from hedojax.prices.linear.outcome import refuse_if_logged
from hedojax.prices.market import PricedMarket
from hedojax.prices.repeat_sales.bandwidths import Choice, Search, read_choices
from hedojax.prices.repeat_sales.pairs import PairColumns, Pairing
from hedojax.prices.repeat_sales.pricing import Reach, SurfacePrices
from hedojax.prices.repeat_sales.surface import DatedHouses, PairedFit
from hedojax.refusals import Allow, overrulable
from hedojax.report import figures, tables
from hedojax.report.calls import written_call
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

_MANY_AT_THE_ENDS = 0.1  # of the purchases


@explains_calls
@overrulable
@float64
@shows_progress("Fitting repeat sales")
def fit_repeat_sales(
    data: Table,
    *,
    price: str,
    amenity: str,
    house: str,
    time: str,
    bandwidth: Choice | Sequence[Choice] = "rule",
    annualize: float = 1.0,
    vcov: VcovOption | None = None,
    degree: int = 2,
    cluster: ClusterOption = None,
    allow: Allow = (),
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
        degree: of the local polynomial. The papers' 1 flattens the gradient near the first and last
            sales and the extreme levels; the default of 2 does not.
        cluster: ``"tract"`` or ``["tract", "year"]``, in place of ``vcov``.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    if degree not in (1, 2):
        raise OptionError(
            f"{argument('degree', degree)} must be 1 (a local line) or 2 (a local quadratic)."
        )
    choices = read_choices(bandwidth)
    sample = Sample(data, "sales")
    for name in (house, amenity):
        sample.column(name)
    house, amenity = sample.all_spelled([house, amenity])
    sample.code_yes_no([amenity])
    by_house = vcov is None and cluster is None
    errors = Vcov.parse(vcov, quote(house) if by_house else cluster, sample)
    columns = PairColumns(price, amenity, house, time)
    fit = RepeatSalesFit(sample, columns, choices, check_annualize(annualize), errors, int(degree))
    options = {
        "bandwidth": bandwidth,
        "annualize": annualize,
        "vcov": vcov,
        "degree": degree,
        "cluster": cluster,
        "allow": allow,
    }
    fit.call = written_call(fit_repeat_sales, ["sales"], columns._asdict() | options)
    return fit


class RepeatSalesFit(SurfacePrices, tables.Printable):
    """A price gradient over amenity and time. Made by `fit_repeat_sales`.

    Attributes:
        bandwidth: (amenity, time), in standard deviations over all repeat sales.
        degree: of the local polynomial.
        nobs: sales that are in a pair.
        dropped: the other rows, counted by reason.
    """

    sales: SalesTable

    def __init__(
        self,
        sample: Sample,
        columns: PairColumns,
        choices: tuple[Choice, Choice],
        annualize: float,
        vcov: Vcov,
        degree: int,
    ) -> None:
        self.amenities = (columns.amenity,)
        self.market = columns.time
        self.annualize = annualize
        self.degree = degree
        self._columns = columns
        refuse_if_logged(sample, columns.price, remedy="Give prices in levels.")
        check_identifier(sample, columns.house)
        self._pairing = Pairing(sample, columns)
        check_prices_paid(sample, columns.price)
        self.nobs = len(self._pairing.points)
        self.dropped = sample.dropped
        self.discrete = discrete_among(sample, self.amenities)
        wild = check_wild(sample, [columns.price, columns.amenity], [columns.price])
        self.wild_columns = list(wild)
        self.doubts = self.cautions = list(wild.values())

        numbers = [columns.price, columns.amenity]
        identity = SaleColumns(numbers, [columns.house, columns.time], columns.price)
        by_house = sample.all_spelled(vcov.columns) == (columns.house,)
        self.sales = SalesTable(sample, vcov.read(sample), identity, inherent=by_house)
        among_pairs = self.sales.dependence[self._pairing.rows]
        among_pairs.require_clusters()
        among_pairs.check_enough()

        self._chosen = Search(self._pairing, degree).choose(*choices)
        self.bandwidth = (self._chosen[0].value, self._chosen[1].value)
        self._fit = PairedFit.of(self._pairing, among_pairs, self.bandwidth, degree)
        self.market_fits = [self._fit]
        self.reach = Reach(self._pairing.sd, self._pairing.ends, self._fit.support)
        advice = (
            "Its changes must differ from the passing of time (a house's age does not). If they "
            "do, widen the bandwidths or leave out any outliers."
        )
        self._fit.support.require(self._pairing.points, columns.amenity, "", advice)

    def summary(self) -> tables.Summary:
        """The sample and the bandwidths."""
        in_years = self.sales.sample.column(self.market).dtype.kind in "iuf"
        names = (self._columns.amenity, self.market if in_years else "a year")
        each = zip(self._chosen, self._pairing.sd, names, strict=True)
        bandwidths = [chosen.describe([chosen.value * sd], name) for chosen, sd, name in each]
        facts = {
            "Model": self.describe(),
            "Sales": f"{self.nobs:,} in {len(self._pairing.rows):,} pairs",
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": str(self.sales.dependence.vcov),
            "Bandwidths": "; ".join(bandwidths),
            "Kernel": f"Gaussian, degree {self.degree}",
        }
        notes = [
            *self.overruled,
            *self.cautions,
            *self._pairing.notes,
            f"{routine('gradient()')} and {routine('plot()')} show the curves.",
        ]
        return tables.summary("Hedonic prices (repeat sales)", facts, [], notes)

    @float64
    @shows_progress("Drawing")
    def plot(self, ax: figures.Canvas = None, *, alpha: float = 0.05) -> figures.Drawn:
        """Draw each year's price function and its gradient, with pointwise 1 − alpha bands.

        Differences leave the level of prices unknown, so each function starts from zero. ``ax`` is
        two axes, or one for the gradient alone. Returns the axes.
        """
        from scipy.integrate import cumulative_trapezoid

        sweeps = self._pairing.sweeps(61)
        points = np.concatenate(list(sweeps.values()))
        rows = np.arange(len(points))
        priced = PricedMarket(
            self._fit, DatedHouses.of(points, self._pairing.sd, self.annualize), rows
        )
        gradient = np.asarray(priced.derivatives().gradient)[rows]
        variance = priced.gradient_covariance(gradient, RowPairs.diagonal(rows))
        margin = tables.critical_value(alpha) * standard_errors(variance)
        gradient[self._fit.support.check(points / self._pairing.sd).undetermined] = np.nan

        prices = {}
        gradients = {}
        for year, at in zip(map(show, sweeps), np.split(rows, len(sweeps)), strict=True):
            x = points[at, 0]
            gradients[year] = figures.band(x, gradient[at, 0], margin[at, 0])
            level = cumulative_trapezoid(gradient[at, 0], x, initial=0) / self.annualize
            prices[year] = pd.DataFrame({"x": x, "y": level})
        rug = self._pairing.points[:, 0] * self._pairing.sd[0]
        label = "Sale price, relative to the lowest level (money)"
        return figures.price_functions(
            ax, prices, gradients, rug, self._columns.amenity, self.market, self.annualize, label
        )

    def describe(self) -> str:
        price, amenity, _, time = self._columns
        return f"repeat sales of {price} over {amenity} and {time}, annualize={self.annualize:g}"

    def smoother(self) -> str:
        return "a wider bandwidth for the amenity"

    def panel_cautions(self, sample: Sample) -> list[str]:
        time = sample.times(self.market)[sample.keep] / self._pairing.sd[1]
        sold = self._pairing.extents[1]
        near = np.mean(np.minimum(time - sold.low, sold.high - time) < self.bandwidth[1])
        if not near or self.degree > 1:
            return []
        caution = (
            f"{tables.percent(near)} of purchases lie within a bandwidth of the first or last "
            "sale, where a local line understates how gradients change over time, and so flattens "
            f"slopes. Use {argument('degree', 2)} for the repeat sales."
        )
        if near >= _MANY_AT_THE_ENDS:
            warn(caution, ExtrapolationWarning)
        return [caution]
