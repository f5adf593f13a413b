"""What a fit must supply, so that welfare, errors, the bootstrap and figures follow."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from hedojax.analysis.change import Change
from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.data.labels import Labels
from hedojax.data.sample import Sample
from hedojax.inference.dependence import standard_errors
from hedojax.inference.joint import JointDependence
from hedojax.inference.ratio import SlopeInterval
from hedojax.inference.scores import Scores
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.prices.interface import FirstStage, ImplicitPrices
from hedojax.prices.market import Derivatives, sales_rows
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.report.tables import critical_value

# How a bootstrap draw can end.
SOLVED = "ok"
NO_MAXIMUM = "no finite maximum"
FAILED = "failed"


class BootstrapDraw(NamedTuple):
    """The data under other weights.

    Attributes:
        multipliers: of each buyer's weight.
        prices: each priced row's P′ and P″, padded; None if prices are known.
        theta: what `FittedState.refit` kept from this draw, once it has run.
        seed: of normal draws, for any error that the rows' weights do not show.
    """

    multipliers: np.ndarray
    prices: Derivatives | None
    theta: np.ndarray | None = None
    seed: Sequence[int] = ()


class Refit(NamedTuple):
    """A draw's estimates, how it ended, and any parameters that its curves need."""

    estimates: np.ndarray
    status: str
    theta: np.ndarray | None = None


@dataclass(frozen=True)
class Households:
    """The table that results by household are indexed on.

    Attributes:
        sample: keeps the rows that have a curve to use.
        rows: the position in it of each of the `BuyerCurves`.
        levels: each row's amenities as they were observed (rows × amenities).
        left_out: households with no curve that the fit's ``dropped`` does not count, by reason.
        identified: whether the table's index holds the households' own identifiers.
        counts: how many households each row stands for, if that is known.
        span: the lowest and highest levels (2 × amenities) behind the estimates, if these
            households are not the sample.
        notes: for the summary of any value.
        implicit, markets: each row's prices and market, if the households can stand for markets.
    """

    sample: Sample
    rows: np.ndarray
    levels: np.ndarray
    left_out: dict[str, int] = field(default_factory=dict)
    identified: bool = False
    counts: np.ndarray | None = None
    span: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    implicit: ImplicitPrices | None = None
    markets: Labels | None = None

    @property
    def is_population(self) -> bool:
        """Whether these homes are given, and are not the sample behind the estimates."""
        return self.span is not None

    def by_buyer(self, values: np.ndarray) -> np.ndarray:
        """From an entry for each row of the table to one for each curve."""
        return values if len(values) == len(self.rows) else values[self.rows]

    def by_row(self, values: np.ndarray, fill: float) -> np.ndarray:
        """The reverse of `by_buyer`."""
        full = np.full(len(self.sample), fill)
        full[self.rows] = values
        return full

    def on_table(self, by_buyer: pd.DataFrame, keep: np.ndarray) -> pd.DataFrame:
        """`by_row` for each column, on the table's index, with NaN but for the rows to ``keep``."""
        values = np.full((len(self.sample), by_buyer.shape[1]), np.nan)
        values[self.rows] = by_buyer.to_numpy()
        values[~keep] = np.nan
        return pd.DataFrame(values, self.sample.frame.index, by_buyer.columns)


class Purchase(NamedTuple):
    """A house (a frame of one row), and the (z, P′) that was ``observed`` and that was ``used``."""

    house: pd.DataFrame
    gradient_label: str
    observed: tuple[float, float]
    used: tuple[float, float]


class BuyerFigure(NamedTuple):
    """What a figure of one buyer shows. ``covariance`` is of her ``theta``, if there is a band."""

    title: str
    purchases_label: str
    purchases: list[Purchase]
    covariance: np.ndarray | None = None


class ErrorKind(NamedTuple):
    """The ``vcov`` in words, and Student's degrees of freedom; None for normal intervals."""

    vcov: str
    df: int | None


class EstimatedCurves(abc.ABC):
    """Some households' MWTP curves, and how sure they are. Valuing a change needs no more.

    Attributes:
        slope_interval: of the curves' first parameter times ``sign``, if it is not symmetric.
    """

    prices: FirstStage
    amenities: tuple[str, ...]
    slope_interval: SlopeInterval | None = None
    sign: int = 1

    @abc.abstractmethod
    def curves(self) -> BuyerCurves:
        """Each household's curve."""

    @abc.abstractmethod
    def households(self) -> Households:
        """Whose curves they are."""

    @abc.abstractmethod
    def covariance(self, statistics: Sequence[Statistic]) -> np.ndarray:
        """The statistics' covariance matrix, counting what the fit's own errors count."""

    @property
    @abc.abstractmethod
    def errors_are(self) -> ErrorKind:
        """What that is."""

    @property
    def theta_covariance(self) -> np.ndarray | None:
        """The covariance matrix of the parameters that all the curves share, if it is known."""
        return None

    def standard_error(self, statistic: Statistic) -> float:
        """From `covariance`; NaN if that is negative."""
        return float(standard_errors(self.covariance([statistic])).item())

    def interval(self, mean: Mean) -> tuple[float, float]:
        """Return the symmetric 95% interval of a mean."""
        critical = float(critical_value(0.05, self.errors_are.df))
        margin = critical * self.standard_error(mean.statistic)
        return mean.value - margin, mean.value + margin

    def typical_buyer(self, amenity: int, among: np.ndarray) -> int:
        """The position of a buyer to draw, from those that the mask marks.

        By default she is the one nearest the median level and the median gradient.
        """
        curves = self.curves()
        both = pd.DataFrame({"z": curves.levels[:, amenity], "P": curves.gradients[:, amenity]})
        distance = np.abs(both.rank(pct=True).to_numpy() - 0.5).sum(axis=1)
        return int(np.argmin(np.where(among, distance, np.inf)))

    def figure_of(self, buyer: int, amenity: int) -> BuyerFigure:
        """One buyer's purchases, for a figure."""
        curves = self.curves()
        households = self.households()
        house = households.sample.frame.iloc[[households.rows[buyer]]]
        choice = (curves.levels[buyer, amenity], curves.gradients[buyer, amenity])
        purchase = Purchase(house, "Price gradient", choice, choice)
        return BuyerFigure("A typical buyer", "Her choice", [purchase], self.theta_covariance)


class SampleCurves(EstimatedCurves):
    """The curves of the very buyers whom the estimates come from.

    Attributes:
        errors: the sources of error. Its buyers are those of `curves`, in order.
        priced_markets: how the first stage priced the rows.
        factor: a small-sample correction to every covariance.
    """

    errors: TwoStageErrors
    priced_markets: PricedMarkets
    factor: float = 1.0

    @abc.abstractmethod
    def influence(self, statistic: Statistic) -> Influence:
        """How the data move a statistic, directly and through the estimates."""

    def covariance(self, statistics: Sequence[Statistic]) -> np.ndarray:
        by_rows = self.errors.covariance(map(self.influence, statistics))
        return self.factor * by_rows + self.beyond_rows(statistics)

    def beyond_rows(self, statistics: Sequence[Statistic]) -> np.ndarray | float:
        """The part of their covariance that no row's influence shows, as from markets' tastes."""
        return 0.0

    @property
    def errors_are(self) -> ErrorKind:
        dependence = self.errors.dependence
        return ErrorKind(str(dependence.vcov), dependence.among_buyers.degrees_of_freedom())

    def scores(self, statistics: Sequence[Statistic]) -> tuple[JointDependence, Scores, Scores]:
        """Each buyer's and each sale's influence on the statistics, and how those rows depend.

        The sales are those of every market, even if it has no buyers.
        """
        sold = sales_rows(self.prices.market_fits)
        dependence = replace(self.errors.dependence, sales_rows=sold)
        errors = TwoStageErrors(dependence, self.priced_markets)
        influences = [self.influence(statistic) for statistic in statistics]
        positions = pd.Index(sold).get_indexer(pd.Index(self.priced_markets.sales_rows))
        sales = errors.of_sales(influences).totals(positions, len(sold))
        return dependence, errors.of_buyers(influences), sales


class FittedState(SampleCurves):
    """A second stage's estimates, with all that they came from.

    Attributes:
        estimates: what the bootstrap draws, by name.
        standard_errors: of those, if there are analytic ones.
        nobs: buyers used.
        size: the padded number of rows that the first stage priced.
    """

    estimates: pd.Series
    standard_errors: pd.Series | None = None
    nobs: int
    size: int

    @abc.abstractmethod
    def refit(self, draw: BootstrapDraw) -> Refit:
        """Estimate again under other weights and prices."""

    @abc.abstractmethod
    def curves(self, draw: BootstrapDraw | None = None) -> BuyerCurves:
        """Each buyer's curve, in the fit or in a draw that has been refitted."""

    @abc.abstractmethod
    def key_statistics(self) -> list[Statistic]:
        """A few by which to judge the bootstrap's weights. The first stands for the slope."""

    def by_household(self, draw: BootstrapDraw | None = None) -> pd.DataFrame | None:
        """Each household's own estimates, if it has any."""
        return None

    def rivals(self, change: Change, clip: bool) -> dict[str, np.ndarray] | None:
        """Each household's value of the change under other methods, if the fit has its own."""
        return None


@runtime_checkable
class Fit(Protocol):
    """The result of `fit_mwtp` or of `connect_the_dots`."""

    @property
    def method(self) -> str: ...

    @property
    def state(self) -> FittedState: ...
