"""The result of `fit_prices`."""

import copy
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from hedojax.core.arrays import Array
from hedojax.data.files.table import Table
from hedojax.data.formula.parse import quote
from hedojax.data.labels import Labels, show
from hedojax.data.sample import Sample
from hedojax.data.stored.disclosure import ThinDirections, at_rows, categories, fitted_alone
from hedojax.errors import OptionError, worded
from hedojax.inference.dependence import repaired, standard_errors
from hedojax.inference.joint import SalesTable
from hedojax.prices import drawing
from hedojax.prices.flexible.neighbourhoods import Place
from hedojax.prices.formula import FormulaPrices
from hedojax.prices.interface import (
    ImplicitPrices,
    amenity_number,
)
from hedojax.prices.linear import statistics
from hedojax.prices.linear.cautions import doubts_of, warn_of_errors, warn_of_instruments
from hedojax.prices.linear.equality import equal_gradients
from hedojax.prices.linear.function import HedonicFunction
from hedojax.prices.linear.instruments import WEAK
from hedojax.prices.linear.regression import LinearRegression, Regression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.linear.undetermined import Undetermined
from hedojax.prices.markets import MarketOption
from hedojax.prices.moves import PriceChange, along_gradient, moved
from hedojax.report import export, figures, tables
from hedojax.report.columns import MarketTable
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

Joined = TypeVar("Joined", pd.Series, pd.DataFrame)


class PriceFit(FormulaPrices, tables.Printable, export.Tabular):
    """Hedonic price functions, one per market. Made by `fit_prices`.

    Tables have a row for each regression, so markets that are pooled share one, called "all".

    Attributes:
        formula, amenities, market, annualize, at: as given.
        nobs: sales in the regressions, over all markets.
        dropped: the other rows, counted by reason.
        bandwidth: of a ``smooth()`` term, in standard deviations.
    """

    sales: SalesTable
    market_fits: Sequence[Regression]
    bandwidth: float | None = None
    place: Place | None = None  # where the sales are, if they say
    by_design = False  # whether its form is part of a design, and so must stay as written
    withholds_thin = False  # in its tables; see `for_sending`

    def __init__(
        self,
        formula: str,
        spec: Specification,
        sales: SalesTable,
        regressions: Sequence[Regression],
        market: MarketOption,
        annualize: float,
        at: str,
    ) -> None:
        self.formula = formula
        self.annualize = annualize
        self.at = at
        self.amenities = spec.amenities
        self.discrete = spec.discrete
        self.codings = spec.reader.codings
        self.market = market
        self.sales = sales
        self.market_fits = regressions
        self.log_price = spec.outcome.log
        self.smoothable = spec.can_smooth
        self.warns_outside = spec.moving.has_knots
        self.nobs = sum(fit.counts.nobs for fit in regressions)
        self.dropped = sales.sample.dropped
        if singletons := sum(int(np.count_nonzero(~fit.counts.counted)) for fit in regressions):
            self.dropped["singleton fixed effect"] = singletons
        self.spec = spec
        self.reader = spec.reader
        self.forms: dict[bool, PriceFit] = {}  # the flexible ones so far, by whether located
        self.refusal = spec.refusal
        self.wild_columns = list(spec.wild)
        doubts = doubts_of(spec, regressions)
        self.unfit_for_values = [doubt for doubt in doubts if doubt.kind]
        self.doubts = [*spec.doubts, *doubts]
        self.cautions = self.doubts + spec.cautions + warn_of_instruments(spec, regressions)
        self.summary_notes = [*self.cautions, *spec.notes, *warn_of_errors(spec, regressions)]

    @property
    def models(self) -> dict[Hashable, Callable[..., Array]]:
        """With ``model=``, each market's trained module, as a function of one house's (z, x)."""
        return {}

    @property
    def can_be_flexible(self) -> bool:
        """Whether it is a least-squares regression whose form is no part of a design."""
        spec = self.spec
        linear = isinstance(self.market_fits[0], LinearRegression)
        # Flexible terms would give a gradient to a base that has none by construction.
        omitted = itertools.compress(spec.columns, self.market_fits[0].omitted if linear else ())
        bases = {column.name for column in spec.moving.columns if column.base}
        timed = spec.effect or spec.after or any(column.name in bases for column in omitted)
        return linear and not (self.by_design or self.rings or timed or spec.endogenous)

    @functools.cached_property
    def exposed(self) -> np.ndarray:
        """A mask over the table's rows of the few whose own prices the estimates follow exactly."""
        spec = self.spec
        sample = self.sales.sample.branch()
        evaluated = spec.evaluated(sample)
        sets = [sample.groups(names) for names in spec.effects if names]
        residuals = self.resid().to_numpy()
        exposed = np.zeros(len(sample), bool)
        for fit in self.market_fits:
            rows = fit.rows[fit.counts.counted]
            groupings = [Labels(one.codes[rows], one.levels) for one in sets]
            groupings += categories(spec.design, at_rows(evaluated, rows)).values()
            weights = np.asarray(fit.weights)[: len(fit.rows)][fit.counts.counted]
            exposed[rows] = fitted_alone(residuals[rows] * weights / weights.mean(), groupings)
        return exposed

    @functools.cached_property
    def thin_directions(self) -> list[ThinDirections]:
        """For each regression, the moves in its coefficients that only a few sales determine."""
        spec = self.spec
        evaluated = spec.evaluated(self.sales.sample.branch())
        each = [(fit.rows[fit.counts.counted], fit.kept) for fit in self.market_fits]
        return [
            ThinDirections.find(
                spec.design, evaluated, rows, spec.columns, kept, self.exposed[rows]
            )
            for rows, kept in each
        ]

    def for_sending(self) -> "PriceFit":
        """Return a copy whose tables leave out the coefficients that rest on a few sales."""
        twin = copy.copy(self)
        twin.withholds_thin = True
        return twin

    def coef(self) -> pd.DataFrame:
        """Coefficients: a row a market, a column a term. NaN marks a collinear term."""
        return self._by_term([fit.coef for fit in self.market_fits])

    @float64
    @shows_progress("Finding errors")
    def se(self) -> pd.DataFrame:
        """Standard errors, shaped like `coef`."""
        variances = [np.diag(self._usable(fit.covariance())) for fit in self.market_fits]
        return self._by_term([standard_errors(variance) for variance in variances])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, t tests and intervals, with a row for each market and term.

        Where instruments are weak, the instrumented term's interval is Anderson and Rubin's.
        """
        coef = self.coef()
        df = [fit.counts.degrees_of_freedom(fit.rank) for fit in self.market_fits]
        by_row = np.repeat(df, coef.shape[1])
        table = tables.coefficient_table(_stacked(coef), _stacked(self.se()), alpha, by_row)
        tests = statistics.instrument_tests(self.market_fits) if self.spec.endogenous else []
        names = [self.spec.columns[j].name for j in self.spec.endogenous]
        for m, found in enumerate(tests):
            if (found.effective_f < WEAK).any():
                rows = table.index[m * coef.shape[1] + coef.columns.get_indexer(pd.Index(names))]
                reach = (
                    found.anderson_rubin.interval(alpha, df[m])
                    if found.anderson_rubin
                    else [-np.inf, np.inf]
                )
                table.loc[rows, tables.interval_names(alpha)] = (
                    table.loc[rows, ["Estimate"]].to_numpy() + reach
                )
        return table

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 − alpha intervals, with a row for each market and term."""
        return self.tidy(alpha)[tables.interval_names(alpha)]

    @float64
    @shows_progress("Finding errors")
    def vcov(self) -> pd.DataFrame:
        """Covariance of the coefficients, by term; with several regressions, by market and term.

        Markets covary if clusters or a Conley window span them. A collinear term is NaN.
        """
        covariance = self._usable(
            statistics.joint_covariance(self.market_fits, self.sales.dependence)
        )
        numbers = np.arange(len(covariance)).reshape(len(self.market_fits), -1)
        positions = _stacked(self._by_term(list(numbers)))
        labels = positions.index if len(numbers) > 1 else positions.index.get_level_values("term")
        at = positions.fillna(-1).to_numpy(int)
        bordered = np.pad(covariance, (0, 1), constant_values=np.nan)
        return pd.DataFrame(bordered[np.ix_(at, at)], labels, labels)

    def by_market(self) -> pd.DataFrame:
        """For each market, the number of sales used and the residual standard deviation."""
        rows = []
        for fit in self.market_fits:
            mean_weight = fit.weights[: len(fit.rows)][fit.counts.counted].sum() / fit.counts.nobs
            rows.append((fit.counts.nobs, np.sqrt(fit.variance / mean_weight)))
        return pd.DataFrame(rows, self._market_index(), ["nobs", "residual sd"])

    @float64
    def r2(self) -> pd.DataFrame:
        """For each market, ``R2``, ``adjusted R2`` and, net of any fixed effects, ``within R2``."""
        rows = [statistics.r_squared(self.spec, fit) for fit in self.market_fits]
        return pd.DataFrame(rows, self._market_index(), ["R2", "adjusted R2", "within R2"])

    @float64
    def predict(self, data: Table | None = None) -> pd.Series:
        """Fitted values of the formula's left side, fixed effects included, on the data's index.

        Args:
            data: houses to predict for. One that the sales do not price is NaN, with a warning that
                says why. By default the sales, with NaN for those `dropped`.
        """
        return self._fitted(data, shifted=True)

    @float64
    def resid(self) -> pd.Series:
        """The left side less its fitted value, on the sales' index. NaN for those `dropped`."""
        outcome = np.full(len(self.sales.sample), np.nan)
        for fit in self.market_fits:
            outcome[fit.rows] = fit.outcome()
        return (outcome - self._fitted(None, shifted=False)).rename("residual")

    @float64
    def fixef(self) -> dict[str, pd.Series]:
        """The fixed effects and varying slopes by level, and by market if there are several.

        The first set in the formula carries the constant, and each later one is zero at its first
        level. If no chain of sales connects two groups, their difference is arbitrary.
        """
        coding = self.spec.coding
        each = [
            coding.named(m, np.asarray(fit.function.effects), fit.function.shift)
            for m, fit in enumerate(self.market_fits)
        ]
        if len(each) == 1:
            return each[0]
        return {name: self._joined([market[name] for market in each]) for name in each[0]}

    def first_stage_f(self) -> pd.DataFrame:
        """The instruments' strength under ``vcov``, for each market and endogenous term.

        ``F`` tests them all in that term's own regression. ``effective F`` is Montiel Olea and
        Pflueger's, for what the other endogenous terms leave of it. Below 10 it draws a warning.
        """
        terms = pd.Index([self.spec.columns[j].name for j in self.spec.endogenous], name="term")
        written = [column.name for column in self.spec.design.columns if column.name in terms]
        return self._joined(
            [
                pd.DataFrame({"F": tests.f, "effective F": tests.effective_f}, terms).loc[written]
                for tests in statistics.instrument_tests(self.market_fits)
            ]
        )

    def overidentification(self) -> pd.DataFrame:
        """For each market, a test that the instruments agree: ``statistic``, ``df``, ``p-value``.

        It is Sargan's for ``vcov="iid"`` and otherwise Hansen's J. It is NaN if none is spare, or
        if there are too few clusters for it ever to reject.
        """
        found = statistics.instrument_tests(self.market_fits)
        rows = [(tests.statistic, tests.df, tests.p_value) for tests in found]
        return pd.DataFrame(rows, self._market_index(), ["statistic", "df", "p-value"])

    @float64
    def boxcox(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each market's Box–Cox λ, with its error and 1 − alpha interval if it was estimated."""
        if self.spec.outcome.power is None:
            raise OptionError("This fit has no lambda. Put boxcox(price) on the formula's left.")
        fits = cast(Sequence[LinearRegression], self.market_fits)
        power = pd.Series([float(fit.sales.power or 0) for fit in fits], self._market_index())
        se = pd.Series(list(map(statistics.power_error, fits)), power.index)
        df = np.array([fit.counts.degrees_of_freedom(fit.rank) for fit in fits])
        return tables.coefficient_table(power, se, alpha, df).rename(columns={"Estimate": "lambda"})

    @float64
    def equal_gradients(self) -> pd.Series:
        """Wald's test that the left side has the same slopes in the amenities in every market.

        With a log price that means equal gradients in per cent. It allows for pooling, and for
        clusters that span markets.

        Returns:
            ``statistic`` (χ²), its ``df``, and the ``p-value`` of statistic / df as an F.
        """
        if self.kernel:
            raise OptionError("equal_gradients() is not supported with smooth(). Use poly().")
        fits = cast(Sequence[LinearRegression], self.market_fits)
        test = equal_gradients(self, self.spec, fits, self.sales)
        return pd.Series(test, ["statistic", "df", "p-value"], name="equal gradients")

    def table(self) -> MarketTable:
        """The regressions side by side. Print it, or pass it to ``maketables.ETable``."""
        each = self.spec.split_tidy(self.tidy())
        entries = {
            market: self._entry(own.dropna(subset="Estimate"), m)
            for m, (market, own) in enumerate(each.items())
        }
        return MarketTable(entries, ", ".join(self.spec.split_by))

    def summary(self) -> tables.Summary:
        """The specification, the sample, and the amenity's coefficients in each market."""
        table = self.tidy()
        facts = self._facts()
        notes = [*self.overruled, *self.summary_notes]
        r2 = self.r2()
        if len(self.market_fits) == 1:
            table = table.set_axis(table.index.get_level_values("term"))
            facts["R2"] = f"{r2['R2'].item():.3f}"
            if self.spec.absorbs:
                facts["R2"] += f"; within, {r2['within R2'].item():.3f}"
        else:
            shown = [column.name for column in self.spec.moving.columns]
            table = table.loc[
                table.index.isin(shown, "term"), ["Estimate", "Std. Error", "t value"]
            ]
            table = table.join(self.by_market().join(r2["R2"]))
            tables_with = worded("coef(), tidy() and table() have", "With --out, prices.csv has")
            notes.append(f"{tables_with} the controls too.")
        parts: list[pd.DataFrame | str] = [table]
        if self.spec.outcome.estimated:
            parts += ["Box-Cox (the coefficients' errors take it as given)"]
            parts += [self.boxcox().drop(columns=["t value", "Pr(>|t|)"])]
        if self.spec.endogenous:
            parts += ["Strength of the instruments", self.first_stage_f()]
            if self.overidentification()["df"].any():
                parts += ["Over-identification", self.overidentification()]
        return tables.summary("Hedonic prices", facts, parts, notes)

    @float64
    @shows_progress("Drawing")
    def plot(
        self, ax: figures.Canvas = None, *, amenity: str | None = None, alpha: float = 0.05
    ) -> figures.Drawn:
        """Draw each market's price function and its gradient, for the typical house.

        If the amenity is crossed with categories, as in ``age:C(year)``, each has its own curve.
        Rings get their coefficients. An amenity with only a few values gets the price at each, and
        the step from the one below.

        Args:
            ax: two axes, or one for the gradient alone. By default a new figure.
            amenity: which one, if there are several. The others stay at their medians.
            alpha: the bands are pointwise 1 − alpha intervals.

        Returns:
            The axes.
        """
        i = amenity_number(self.amenities, amenity)
        if self.rings:
            return self.coefplot(ax, keep=self.amenities[0], alpha=alpha)
        curves = drawing.Curves(self.spec, self.market_fits, self.sales.sample, self.annualize)
        return curves.draw(ax, i, alpha)

    def coefplot(
        self, ax: figures.Canvas = None, *, keep: str | None = None, alpha: float = 0.05
    ) -> figures.Drawn:
        """Draw the coefficients with 1 − alpha intervals, in a colour for each market.

        ``keep`` picks those whose names hold that text or pattern. Returns the axes.
        """
        return drawing.coefficients(ax, self.spec, self.tidy(alpha), keep)

    def iplot(
        self, ax: figures.Canvas = None, *, keep: str | None = None, alpha: float = 0.05
    ) -> figures.Drawn:
        """Draw an event study: a term's coefficients along its categories, with the base at zero.

        By default the term is the first that crosses categories with something else, such as
        ``i(year, near, ref=1999)``. ``keep`` picks another by its coefficients' names, as in
        `coefplot`. Returns the axes.
        """
        return drawing.event_study(ax, self.spec, self.tidy(alpha), keep)

    def describe(self) -> str:
        parts = [self.formula]
        if self.market_columns:
            how = "by" if self.spec.split_by else "pooled over"
            parts.append(f"{how} {' and '.join(self.market_columns)}")
        if self.spec.effect:
            parts.append(f"effect={' + '.join(self.spec.effect.written)!r}")
        if self.spec.outcome.logged:
            parts.append("outcome='log'")
        if self.spec.outcome.log:
            parts.append(f"at={self.at!r}")
        parts.append(f"annualize={self.annualize:g}")
        for name, coding in self.codings.items():
            if not self.rings:
                parts += [f"{name} is 1 for {label!r}" for label, code in coding.items() if code]
        return ", ".join(parts)

    def smoother(self) -> str:
        if not self.smoothable:
            return super().smoother()
        return f"smooth({quote(self.amenities[0])}, bandwidth='likelihood') in the price formula"

    def range_sold(self, m: int) -> np.ndarray:
        sold = self.spec.sales[m].z
        return np.array([sold.min(axis=1), sold.max(axis=1)])

    def undetermined(self, m: int, effects: bool) -> Undetermined | None:
        fit = self.market_fits[m]
        sales = self.spec.sales[m]
        several_sets = effects and sales.effects is not None and len(sales.effects.sizes) > 1
        if (fit.kept | self.spec.optional).all() and not several_sets:
            return None
        return Undetermined.of(sales, fit.weights, fit.omitted)

    def price_change(
        self, implicit: ImplicitPrices, new: np.ndarray, share: np.ndarray
    ) -> PriceChange:
        path = along_gradient if self.kernel else HedonicFunction.price_change
        return moved(path, implicit.priced_markets, new, share)

    def smearing(self, implicit: ImplicitPrices) -> np.ndarray | None:
        if self.at == "smeared" or implicit.at != "fitted":
            return None
        factors = np.ones(len(implicit.z))
        for priced in implicit.priced_markets:
            market = priced.houses.market
            own = 0 if market is None else market[: len(priced.rows)]
            factors[priced.rows] = cast(Regression, priced.fit).smearing[own]
        return factors

    def table_entry(self) -> export.TableEntry:
        table = self.tidy()
        terms = table.index.get_level_values("term")
        if len(self.market_fits) == 1:
            return self._entry(table.set_axis(list(terms)), 0)

        def name(market: object) -> str:
            """As a category that the term is crossed with, which maketables knows how to show."""
            return f"{'^'.join(self.spec.split_by)}[{show(market)}]"

        pairs = zip(
            self.spec.markets.repeat(len(terms) // len(self.market_fits)),
            terms,
            strict=True,
        )
        return self._entry(table.set_axis([f"{term}:{name(market)}" for market, term in pairs]))

    def _usable(self, covariance: np.ndarray) -> np.ndarray:
        if self.withholds_errors:
            return np.full_like(covariance, np.nan)
        return repaired(covariance) if self.sales.dependence.vcov.may_be_indefinite else covariance

    def _fitted(self, data: Table | None, shifted: bool) -> pd.Series:
        sample = self.sales.sample.branch() if data is None else Sample(data, "houses")
        values = statistics.predictions(self, self.market_fits, sample, shifted)
        sample.warn_of_dropped()
        if data is None:
            for fit in self.market_fits:
                values[fit.rows[~fit.counts.counted]] = np.nan
        return pd.Series(values, sample.frame.index, name="fitted")

    def _entry(self, table: pd.DataFrame, m: int | None = None) -> export.TableEntry:
        """Of regression ``m``, or of all of them stacked."""
        effects = ["^".join(crossed) for crossed in self.spec.effects]
        effects += map(str, self.spec.coding.slopes)
        facts: dict[str, float | str] = {"N": self.nobs, "se_type": str(self.sales.dependence.vcov)}
        if m is not None:
            facts["N"] = self.market_fits[m].counts.nobs
            facts |= zip(["r2", "adj_r2", "r2_within"], self.r2().iloc[m], strict=True)
        return export.TableEntry(table, self.spec.outcome.text, "+".join(effects) or None, facts)

    def _facts(self) -> dict[str, str]:
        markets = self.spec.markets if self.spec.pooled is None else self.spec.pooled
        return {
            "Model": self.describe(),
            "Sales": f"{self.nobs:,} in {len(markets):,} market(s)",
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": str(self.sales.dependence.vcov),
        }

    def _market_index(self) -> pd.Index:
        return self.spec.markets.set_names(list(self.spec.split_by) or ["market"])

    def _joined(self, parts: list[Joined]) -> Joined:
        """Each regression's table, under its market."""
        index = self._market_index()
        return pd.concat(parts, keys=index.tolist(), names=list(index.names))

    def _by_term(self, rows: list[np.ndarray]) -> pd.DataFrame:
        kept = np.array([fit.kept for fit in self.market_fits])
        thin = self.thin_directions if self.withholds_thin else None
        return self.spec.by_term(np.array(rows), kept, thin).set_axis(self._market_index())


def _stacked(table: pd.DataFrame) -> pd.Series:
    """A row for each market and term, whatever is missing."""
    markets = table.index.repeat(table.shape[1])
    levels = [markets.get_level_values(i) for i in range(markets.nlevels)]
    terms = table.columns[np.tile(np.arange(table.shape[1]), len(table))]
    return pd.Series(table.to_numpy(float).ravel(), pd.MultiIndex.from_arrays([*levels, terms]))
