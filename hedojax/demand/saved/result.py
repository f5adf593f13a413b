"""`load` and its result."""

import contextlib
import functools
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hedojax.analysis.change import Amount, Policy
from hedojax.analysis.interface import ErrorKind
from hedojax.analysis.welfare import HouseholdValues, Welfare
from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption, read_context
from hedojax.data.formula.plain import untrusted
from hedojax.data.sample import PerRow
from hedojax.data.stored.archive import Record, read_archive, reported_as_damage
from hedojax.data.stored.tables import table_from, table_record
from hedojax.demand.estimates import Estimates
from hedojax.demand.population import Population
from hedojax.demand.saved.estimates import estimates_from
from hedojax.errors import OptionError
from hedojax.inference.coefficients import Coefficients, HasCoefficients
from hedojax.inference.ratio import SlopeLimits, SlopeRatio
from hedojax.prices.interface import FirstStage
from hedojax.prices.result import PriceFit
from hedojax.refusals import Allow, overrulable
from hedojax.report import export, tables
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

_TRUST = "If you trust whoever made the file, use hedojax.load(path, trust=True)."


@explains_calls
def load(
    path: str | os.PathLike[str], *, context: ContextOption = None, trust: bool = False
) -> "SavedFit":
    """Read a file that a fit's ``save`` wrote. Nothing in it is run.

    Args:
        context: your own code, which a file never holds, if you want values: any functions in the
            formulas by their names, and your ``"model"``, ``"form"`` or ``"function"``.
            Without ``trust``, it must be a dict that names each, and no module in it is used.
        trust: let ``welfare`` run formulas that are more than columns, arithmetic and the usual
            functions. They are Python code, so set this only if you trust the file's author.

    Raises:
        DataError: if the file is damaged, or from a newer hedojax.
    """
    record = read_archive(path)
    names = read_context(context)
    if trust is not True and (isinstance(context, int) or "__builtins__" in names):
        names = {}  # a whole namespace, from which the file could pick any function
    with reported_as_damage(path):
        return SavedFit(os.fspath(path), record, names, trust is True)


def first_stage_record(prices: FirstStage, whole: bool) -> Record:
    """Return what `SavedPrices` shows. Unless it is ``whole``, it is fit to be sent."""
    if isinstance(prices, PriceFit) and not whole:
        prices = prices.for_sending()
    summary = prices.summary() if isinstance(prices, tables.Printable) else prices.describe()
    found = {}
    if isinstance(prices, PriceFit):
        found = {"coef": prices.coef(), "se": prices.se(), "tidy": prices.tidy()}
    return {"summary": summary, "tables": {name: table_record(one) for name, one in found.items()}}


def ratio_record(coefficients: Coefficients) -> Record | None:
    """What the slope's own interval needs, if it has one."""
    ratio = coefficients.interval
    if ratio is None:
        return None
    record = {"df": ratio.df, "sign": coefficients.sign, "across": np.array(ratio.across)}
    if isinstance(ratio, SlopeLimits):
        numbers = np.array([ratio.slope, ratio.error, ratio.margin])
        return record | {"limits": numbers, "bounded": ratio.bounded}
    sums = np.array([ratio.numerator, ratio.denominator])
    statistics = {name: np.asarray(value) for name, value in ratio.statistics.items()}
    return record | {"sums": sums, "covariance": ratio.covariance, "statistics": statistics}


def _coefficients_from(record: Record, df: int | None) -> Coefficients:
    vcov = table_from(record["vcov"])
    coefficients = Coefficients(pd.Series(record["coef"], vcov.index, name="Estimate"), vcov, df)
    if not (saved := record.get("ratio")):
        return coefficients
    across = list(saved.get("across", ()))
    if "limits" in saved:
        slope, error, margin = saved["limits"].tolist()
        limits = SlopeLimits(slope, error, saved["df"], margin, across, saved["bounded"])
        return coefficients._replace(interval=limits, sign=saved["sign"])
    numerator, denominator = saved["sums"]
    statistics = {name: value.item() for name, value in saved["statistics"].items()}
    ratio = SlopeRatio(
        numerator, denominator, saved["covariance"], saved["df"], statistics, across=across
    )
    return coefficients._replace(interval=ratio, sign=saved["sign"])


class SavedPrices(tables.Printable):
    """The tables of a `SavedFit`'s first stage."""

    def __init__(self, record: Record) -> None:
        self._summary = tables.Summary(record["summary"])
        self._tables = {name: table_from(table) for name, table in record["tables"].items()}

    def summary(self) -> tables.Summary:
        """As it was printed when the fit was saved."""
        return self._summary

    def coef(self) -> pd.DataFrame:
        """Coefficients: a row a market, a column a term."""
        return self._table("coef")

    def se(self) -> pd.DataFrame:
        """Standard errors, shaped like `coef`."""
        return self._table("se")

    def tidy(self) -> pd.DataFrame:
        """Estimates, errors, tests and 95% intervals, with a row for each market and term."""
        return self._table("tidy")

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise OptionError("Only a first stage from fit_prices has coefficients.")
        return self._tables[name].copy()


class SavedFit(HasCoefficients, tables.Printable, export.Tabular):
    """A fit's estimates and tables, without its sample. Made by `load`.

    Attributes:
        formula, method, nobs, dropped, loglik, tests: as in `MWTPFit`.
        prices: the first stage's tables.
        versions: of the software that made it.
    """

    def __init__(
        self, path: str, record: Record, context: Mapping[str, object], trust: bool
    ) -> None:
        self.formula: str = record["formula"]
        self.method: str = record["method"]
        self.nobs: int = record["nobs"]
        self.dropped: dict[str, int] = dict(record["dropped"])
        self.loglik = float(record["loglik"])
        self.tests = table_from(record["tests"])
        self.prices = SavedPrices(record["first stage"])
        self.versions: dict[str, str] = record["versions"]
        self._summary = tables.Summary(record["summary"])
        self._notes: list[str] = list(record["notes"])
        self._record = record["estimates"]
        self._errors_are = ErrorKind(**self._record["errors"])
        self._coefficients = _coefficients_from(record, self._errors_are.df)
        self._path = path
        self._context = context
        self._trust = trust

    def notes(self) -> list[str]:
        """The cautions that end the `summary`."""
        return list(self._notes)

    def summary(self) -> tables.Summary:
        """As it was printed when the fit was saved."""
        return self._summary

    @explains_calls
    @overrulable
    @float64
    @shows_progress("Valuing")
    def welfare(
        self,
        change: Amount = None,
        *,
        scale: Amount = None,
        to: Amount = None,
        clip: bool = True,
        population: Table | None = None,
        households: PerRow | None = None,
        moving: bool = False,
        allow: Allow = (),
    ) -> Welfare:
        """Value a change for a ``population``, as `MWTPFit.welfare` does."""
        if population is None:
            raise OptionError(
                "A saved fit holds no buyers. Pass population=, a table of the homes to value."
            )
        curves = Population(self._estimates, population, households)
        return Welfare(HouseholdValues.of(curves, Policy(change, scale, to), clip, moving))

    def table_entry(self) -> export.TableEntry:
        outcome = f"MWTP for {' and '.join(self._record['amenities'])}"
        vcov = self._errors_are.vcov
        return export.TableEntry(
            self.tidy(), outcome, None, {"N": self.nobs, "ll": self.loglik, "se_type": vcov}
        )

    @functools.cached_property
    def _estimates(self) -> Estimates:
        guard = contextlib.nullcontext() if self._trust else untrusted(_TRUST)
        with guard, reported_as_damage(self._path):
            return estimates_from(self._record, self._context, self._coefficients.interval)
