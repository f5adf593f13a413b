"""What every first stage offers the second."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence, Set
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedojax.data.discrete import NO_CODINGS, Codings, is_discrete
from hedojax.data.files.table import Table
from hedojax.data.formula.basis import MovingColumns
from hedojax.data.labels import Labels, rows_by_code
from hedojax.data.names import among
from hedojax.data.sample import BEFORE, Sample
from hedojax.data.wild import bulk, check_wild
from hedojax.errors import (
    Caution,
    DiscreteAmenityWarning,
    ExtrapolationWarning,
    FormulaError,
    InferenceWarning,
    OptionError,
    argument,
    check_option,
    routine,
    warn,
    warn_and_note,
)
from hedojax.inference.dependence import standard_errors
from hedojax.inference.joint import SalesTable
from hedojax.prices.gradient_errors import RowPairs
from hedojax.prices.likeness import LevelsSold
from hedojax.prices.market import MarketFit, PricedMarket
from hedojax.prices.markets import MarketOption, market_columns
from hedojax.prices.moves import PriceChange
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.refusals import Allow, Overruled, overrulable, refuse
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

# Why a row's gradient deserves doubt, and why a row has none.
OUTSIDE = "an amenity level outside the range of sales"
THIN = "too few sales near their amenity level"
FAR = "an amenity level far outside the range of sales"
UNDETERMINED = "no other sales near enough to give a gradient"

AT = ("smeared", "fitted", "observed", "typical")
OWN_PRICE = ("fitted", "smeared", "observed")  # the values of ``at`` that use each house's own

_PERIODS = (12, 52, 365)  # in a year: these turn a rent by the month, week or night into a year's


@dataclass
class ImplicitPrices:
    """P′ and P″ for every row of a sample, in money per year. Rows not in use hold NaN.

    Attributes:
        z, gradient: (rows × amenities).
        curvature: (rows × amenities × amenities).
        markets: each row's market.
        flags: masks of rows whose values deserve doubt, by reason.
        priced_markets: how an estimated first stage priced the rows, for errors and draws.
        rest: each log price less the amenities' part of it, if P′ grows with that.
        at: the price that turned the slope of a log price into money, if there is a choice.
    """

    z: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    markets: Labels
    flags: dict[str, np.ndarray] = field(default_factory=dict)
    priced_markets: PricedMarkets = field(default_factory=PricedMarkets)
    rest: np.ndarray | None = None
    at: str | None = None

    @classmethod
    def blank(cls, z: np.ndarray, markets: Labels) -> "ImplicitPrices":
        """With no row priced yet."""
        return cls(z, np.full(z.shape, np.nan), np.full((*z.shape, z.shape[1]), np.nan), markets)

    @classmethod
    def of(
        cls, priced_markets: list[PricedMarket], sample: Sample, z: np.ndarray, markets: Labels
    ) -> "ImplicitPrices":
        """The markets' derivatives in the sample's order. Rows that have none are dropped."""
        implicit = cls.blank(z, markets)
        implicit.priced_markets = PricedMarkets(priced_markets)
        found = implicit.priced_markets.derivatives()
        if found and found[0].rest is not None:
            implicit.rest = np.full(len(z), np.nan)
        for priced, (gradient, curvature, rest) in zip(priced_markets, found, strict=True):
            implicit.gradient[priced.rows] = gradient[: len(priced.rows)]
            implicit.curvature[priced.rows] = curvature[: len(priced.rows)]
            if implicit.rest is not None:
                implicit.rest[priced.rows] = np.asarray(rest)[: len(priced.rows)]
        implicit.drop_undefined(sample)
        return implicit

    def drop_undefined(self, sample: Sample) -> None:
        total = self.gradient.sum(axis=1) + self.curvature.sum(axis=(1, 2))
        sample.drop(~np.isfinite(total), "an undefined price gradient")

    def for_buyers(self, sample: Sample) -> PricedMarkets:
        """Drop the rows whose P″ is mostly noise. Returns the markets, numbering the rows in use.

        One wild P″ would bound the slope for everybody. Rows from before a named effect go too:
        their zero is nobody's MWTP, and would dilute every mean.
        """
        for reason in (THIN, BEFORE):
            if reason in self.flags:
                sample.drop(self.flags[reason], reason)
        if sample.keep.all():
            return self.priced_markets
        self.priced_markets = self.priced_markets.without_dropped(sample.keep)
        return self.priced_markets.renumbered(np.cumsum(sample.keep) - 1)

    def market_means(self, keep: np.ndarray) -> np.ndarray:
        """For each row, the mean of the first amenity over its market's rows to ``keep``."""
        codes = self.markets.codes[keep]
        means = np.bincount(codes, self.z[keep, 0]) / np.maximum(np.bincount(codes), 1)
        return means[np.where(keep, self.markets.codes, codes[0])]

    def covariance(self, pairs: RowPairs) -> np.ndarray:
        """Sampling covariance (pairs × amenities) of the gradients. Markets are independent."""
        covariance = np.zeros((len(pairs.left), self.gradient.shape[1]))
        owner = np.maximum(self.priced_markets.market_of_rows(len(self.gradient)), 0)
        position = np.zeros(len(self.gradient), int)
        for priced in self.priced_markets:
            position[priced.rows] = np.arange(len(priced.rows))
        together = rows_by_code(owner[pairs.left], owner[pairs.left] == owner[pairs.right])
        for priced, at in zip(self.priced_markets, together, strict=False):
            if at.size:
                own = RowPairs(position[pairs.left[at]], position[pairs.right[at]])
                covariance[at] = priced.gradient_covariance(self.gradient[priced.rows], own)
        return covariance


class FirstStage(ABC, Overruled):
    """A price function. `fit_prices`, `fit_repeat_sales` and `known_prices` make one.

    A subclass prices rows and describes itself. If it is estimated, it also sets ``sales`` and
    lists its ``market_fits``. Only `gradient` is for users.

    Attributes:
        amenities: the columns that it is a function of.
        discrete: those of them that take only a few values among the sales.
        codings: for any of them that holds two names or rings, the number that stands for each.
        market: the column or columns that name each row's market, as the user gave them.
        cautions: warnings about it that bear on every value made from it.
        doubts: those of them that undo its intervals, and so belong in a verdict.
        refusal: why nothing can be valued with it, if that is so.
        unfit_for_values: refusals that leave its coefficients standing, but nothing made from them.
        wild_columns: those whose values among the sales drew a warning.
        call: the call that made it, for a report.
        annualize: yearly rent per unit of sale price, if that is known.
        at: the price that turns the slope of a log price into money, if there is a choice.
        log_price: whether it is a regression of the log price, or of a Box–Cox transform.
        kernel: whether it smooths over the amenity.
        network: whether it is a user's module with no optimum of its own, whose P″ is noisy.
        smoothable: whether ``smooth()`` could be used instead.
        one_function: whether rows in one market are known to face the same gradient.
        warns_outside: whether the shape is too flexible to extrapolate.
    """

    amenities: tuple[str, ...]
    discrete: tuple[str, ...] = ()
    codings: Codings = NO_CODINGS
    market: MarketOption
    cautions: Sequence[str] = ()
    doubts: Sequence[str] = ()
    refusal = ""
    unfit_for_values: Sequence[Caution] = ()
    wild_columns: Sequence[str] = ()
    call: str = "..."
    annualize: float | None = None
    at: str | None = None
    sales: SalesTable | None = None
    market_fits: Sequence[MarketFit] = ()
    log_price = False
    kernel = False
    network = False
    smoothable = True
    one_function = True
    warns_outside = False

    @property
    def market_columns(self) -> tuple[str, ...]:
        """The columns whose combinations are the markets."""
        return market_columns(self.market)

    @property
    def withholds_errors(self) -> bool:
        """Whether its errors are known to be too small, and so are given as NaN."""
        standing = {one.kind for one in self.unfit_for_values} - {
            one.kind for one in self.overruled
        }
        return "wide_window" in standing

    @property
    def logged_columns(self) -> set[str]:
        """Those that it reads only through logs."""
        return set()

    @property
    def levels_sold(self) -> dict[str, LevelsSold]:
        """By amenity; empty unless it has sales that stand for its markets."""
        return {}

    @functools.cached_property
    def columns_sold(self) -> dict[str, np.ndarray]:
        """By numeric column but the price, the `bulk` of the sales' values."""
        if self.sales is None:
            return {}
        sample = self.sales.sample
        names = [name for name in self.sales.columns.numbers if name != self.sales.columns.price]
        return {name: bulk(sample.values(name)[sample.keep]) for name in names}

    @property
    def rings(self) -> MovingColumns | None:
        """The amenity's columns, if it moves prices in steps and has no gradient."""
        return None

    @abstractmethod
    def price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        """Price the sample's rows, dropping those that cannot be. ``at`` overrides its own."""

    @abstractmethod
    def describe(self) -> str:
        """One line for a summary."""

    def price_change(
        self, implicit: ImplicitPrices, new: np.ndarray, share: np.ndarray
    ) -> PriceChange | None:
        """The move along each priced row's price function to ``new`` levels that it can price.

        ``share`` weights the rows for the error. None if only the gradients are known.
        """
        return None

    def comparable(
        self, sample: Sample, amenities: tuple[str, ...], implicit: ImplicitPrices
    ) -> np.ndarray | None:
        """An index in proportion to each row's P′ at one level, if that differs within markets."""
        return None if implicit.rest is None else np.exp(implicit.rest)

    def smearing(self, implicit: ImplicitPrices) -> np.ndarray | None:
        """For rows that were priced at fitted prices, their market's mean of price over fitted.

        None if no retransformation was left out.
        """
        return None

    def lacks_prices(self, sample: Sample) -> bool:
        """Whether its ``at`` needs sale prices that some of these rows do not have."""
        return False

    def smoother(self) -> str:
        """What to use instead, if P″ is too noisy for the likelihood."""
        return "a smoother first stage"

    def panel_cautions(self, sample: Sample) -> list[str]:
        """Notes, and any warning, on what could bias these rows' gradients over time."""
        return []

    @overrulable
    @float64
    @shows_progress("Pricing")
    def gradient(
        self, data: Table, *, se: bool = True, status: bool = False, allow: Allow = ()
    ) -> pd.DataFrame:
        """The implicit price of the amenity at each row of ``data``.

        Args:
            data: houses, with the amenity, the market and whatever ``at=`` needs.
            se: include the gradient's pointwise standard error.
            status: include a column that holds "ok", or why a row is NaN or doubtful.
            allow: the kinds of refusal to overrule, besides those that the fit overruled.

        Returns:
            A frame on ``data``'s index: ``gradient`` (P′, money per year and unit of the amenity),
            ``curvature`` (P″) and ``se``. With several amenities the columns are
            ``gradient[crime]``, ``curvature[crime,ozone]`` and so on. A row that cannot be priced
            is NaN, with a warning that says why.
        """
        names = self._columns_priced()
        require_gradient(self)
        sample = Sample(data, "houses")
        implicit = self.price(sample, names)
        sample.warn_of_dropped()
        count_flags(self, sample, implicit)
        check_continuous(self.discrete, refusing=False)  # the derivative itself is right

        def title(kind: str, *amenities: str) -> str:
            return f"{kind}[{','.join(amenities)}]" if len(names) > 1 else kind

        columns = {title("gradient", name): implicit.gradient[:, i] for i, name in enumerate(names)}
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            columns[title("curvature", names[i], names[j])] = implicit.curvature[:, i, j]
        if se:
            rows = np.flatnonzero(sample.keep)
            errors = np.zeros_like(implicit.gradient)
            errors[rows] = standard_errors(implicit.covariance(RowPairs.diagonal(rows)))
            errors *= np.nan if self.withholds_errors else 1
            columns |= {title("se", name): errors[:, i] for i, name in enumerate(names)}
        columns = {name: np.where(sample.keep, values, np.nan) for name, values in columns.items()}
        if status:
            columns["status"] = sample.reasons()
            for reason, flagged in implicit.flags.items():
                columns["status"][flagged & sample.keep] = reason
        return pd.DataFrame(columns, index=sample.frame.index)

    def _columns_priced(self) -> tuple[str, ...]:
        if not self.amenities:
            raise OptionError(
                f"Pass {argument('amenity')} to known_prices, to name the function's argument."
            )
        return self.amenities


def count_flags(
    prices: FirstStage, sample: Sample, implicit: ImplicitPrices, logged: Set[str] = frozenset()
) -> dict[str, int]:
    """Count the doubtful rows still in use, by reason, and warn where that matters.

    ``logged`` are any columns besides the first stage's that were read only through logs.
    """
    check_wild(sample, prices.amenities, prices.logged_columns | logged, prices.wild_columns)
    counts = {}
    for reason, flagged in implicit.flags.items():
        rows = flagged & sample.keep
        if not rows.any():
            continue
        counts[reason] = int(np.count_nonzero(rows))
        if prices.warns_outside and reason != BEFORE:
            warn(
                Caution.naming(
                    f"{counts[reason]:,} {sample.role} have {reason}",
                    sample.examples(rows),
                    "Their gradients are unreliable; gradient(data, status=True) marks them.",
                ),
                ExtrapolationWarning,
            )
    return counts


def discrete_among(sample: Sample, amenities: Sequence[str]) -> tuple[str, ...]:
    """The amenities that take only a few values in the rows in use."""
    return tuple(name for name in amenities if is_discrete(sample.values(name)[sample.keep]))


def check_continuous(discrete: Sequence[str], refusing: bool = True) -> list[str]:
    """For whatever rests on the gradients in these amenities. Returns notes for a summary."""
    if not discrete:
        return []
    cause = (
        f"{discrete[0]} takes only a few values, so buyers do not choose it at the margin, and the "
        "price's slope in it is neither their MWTP nor the price of one more."
    )
    remedy = f"{routine('appraise')} values it by the exact difference in price."
    if refusing:
        return refuse(Caution(cause, remedy, "discrete_amenity"), DiscreteAmenityWarning)
    return warn_and_note(Caution(cause, remedy), DiscreteAmenityWarning)


def amenity_levels(sample: Sample, amenities: Sequence[str]) -> np.ndarray:
    """Those columns (rows × amenities), dropping rows that lack one."""
    return np.stack([sample.numeric(name) for name in amenities], axis=1)


def amenity_number(amenities: tuple[str, ...], amenity: str | None) -> int:
    """The position of the amenity that the user picked; by default the first."""
    if amenity is None:
        return 0
    amenity = among(amenity, amenities)
    check_option("amenity", amenity, amenities)
    return amenities.index(amenity)


def as_names(value: str | Sequence[str], argument: str) -> tuple[str, ...]:
    """An argument that is one column name, or several."""
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    texts = tuple(name.strip("`") for name in names if isinstance(name, str))
    if not names or len(set(texts)) < len(names):
        raise OptionError(
            f"{argument}={value!r} must be a column name, or a list of distinct ones."
        )
    return texts


def require_gradient(prices: FirstStage) -> None:
    """Raise for whatever needs a slope that rings do not have."""
    if prices.rings:
        raise OptionError(
            f"{prices.amenities[0]} moves prices only in steps, from ring to ring, so they have "
            f"no gradient in it. {routine('appraise')} values rings by the exact difference in "
            "price."
        )


def check_first_stage(prices: object, rings: bool = False) -> None:
    """Raise unless it can be valued. Only some callers can value ``rings``."""
    if not isinstance(prices, FirstStage):
        raise OptionError(
            "prices must come from fit_prices, fit_repeat_sales or known_prices; it is a "
            f"{type(prices).__name__}."
        )
    if prices.refusal:
        raise FormulaError(prices.refusal)
    for finding in prices.unfit_for_values:
        if finding.kind not in [one.kind for one in prices.overruled]:
            refuse(finding, InferenceWarning)
    if not rings:
        require_gradient(prices)


def check_annualize(annualize: float) -> float:
    if not isinstance(annualize, int | float | np.number) or not 0 < annualize < np.inf:
        raise OptionError(
            f"{argument('annualize', annualize)} must be a positive number; 0.05 turns a sale "
            "price into a yearly rent of 5%."
        )
    if annualize > 1 and annualize not in _PERIODS:
        refuse(
            Caution(
                f"{argument('annualize', annualize)} makes a year's rent {annualize:g} times the "
                "sale price.",
                f"For {annualize:g}%, write {argument('annualize', annualize / 100)}.",
                "annualize",
                annualize=annualize,
            ),
            error=OptionError,
        )
    return float(annualize)
