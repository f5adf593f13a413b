"""A formula's instruments: their columns, their strength, and whether they agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from hedojax.data.formula.design import Design
from hedojax.data.formula.parse import ParsedFormula
from hedojax.data.sample import Sample
from hedojax.errors import Caution, FormulaError, IdentificationWarning
from hedojax.inference.dependence import Dependence
from hedojax.inference.regression import Counts
from hedojax.inference.scores import Scores
from hedojax.inference.wald import wald
from hedojax.prices.linear.sales import Estimates
from hedojax.prices.linear.weak_instruments import AndersonRubin
from hedojax.refusals import refuse

WEAK = 10  # Staiger and Stock's rule of thumb for F


class Excluded:
    """The instruments' columns. Constructing it drops the rows that lack one.

    Attributes:
        names: of those columns, once their `values` are known.
        reads: the table's columns behind them.
    """

    def __init__(self, formula: ParsedFormula, sample: Sample, markets: np.ndarray) -> None:
        self._terms = set(map(frozenset, formula.instruments))
        factors = set().union(*self._terms)
        # With near among the controls, near:C(year) has one column fewer.
        exogenous = [term for term in formula.terms if term not in formula.endogenous]
        terms = [*(term for term in exogenous if set(term) <= factors), *formula.instruments]
        intercept = formula.intercept or bool(formula.effects)
        self._design = Design(terms, intercept, sample, formula.context)
        self._markets = markets
        self._evaluated = self._design.learn(sample, markets)
        self._rows = np.count_nonzero(sample.keep)
        self.names: list[str] = []
        self.reads = [name for factor in self._design.factors.values() for name in factor.columns]

    def values(self, sample: Sample) -> list[np.ndarray]:
        """Each column, with any levels and knots taken from the rows that are still in use."""
        if np.count_nonzero(sample.keep) < self._rows:
            self._evaluated = self._design.learn(sample, self._markets)
        columns = [column for column in self._design.columns if column.term in self._terms]
        self.names = [column.name for column in columns]
        return [column.values(self._evaluated) for column in columns]


def refuse_if_exogenous(
    formula: ParsedFormula, design: Design, reads: Sequence[str], amenities: Sequence[str]
) -> list[str]:
    """If a column is instrumented in one term, it is endogenous in any other."""
    endogenous: set[str] = set()
    for term in formula.endogenous:
        columns = {name for text in term for name in design.factors[text].columns}
        endogenous |= columns if len(columns) == 1 else columns & set(amenities)
    others = [term for term in formula.terms if term not in formula.endogenous]
    uses = set(design.uses(endogenous))
    found = [":".join(term) for term in others if uses & set(term)]
    found += [f"the instrument made from {name}" for name in sorted(endogenous & set(reads))]
    if not found:
        return []
    return refuse(
        Caution(
            f"{', '.join(sorted(endogenous))} is instrumented, but {' and '.join(found)} is taken "
            "as exogenous, which biases the estimates if it is not.",
            "Put every term that uses it before the second '~', each with an instrument.",
            "partly_instrumented",
        ),
        IdentificationWarning,
        FormulaError,
    )


class InstrumentTests(NamedTuple):
    """One market's, under its ``vcov``. The arrays have an entry for each endogenous column.

    Attributes:
        f: Wald's F for the instruments in that column's own regression.
        effective_f: Montiel Olea and Pflueger's, for the part of the column that the others'
            predictions leave, as Sanderson and Windmeijer propose. NaN for a collinear column.
        statistic, df, p_value: Sargan's test of over-identification, or Hansen's unless errors are
            iid. NaN if there are just enough instruments, or too few clusters for it to reject.
        usable: mask of the instruments that are not collinear.
        clusters: how many the column's coefficient rests on, in effect.
        anderson_rubin: for the interval, if one column is instrumented.
    """

    f: np.ndarray
    effective_f: np.ndarray
    statistic: float
    df: int
    p_value: float
    usable: np.ndarray
    clusters: np.ndarray
    anderson_rubin: AndersonRubin | None


def instrument_tests(
    estimates: Estimates,
    endogenous: Sequence[int],
    weights: np.ndarray,
    counts: Counts,
    dependence: Dependence,
) -> InstrumentTests:
    """``weights`` are without padding."""
    kept = estimates.kept[list(endogenous)]
    rows = estimates.instrumented[: len(weights)]
    residual = rows[:, 0]
    x = rows[:, 1 : 1 + len(kept)][:, kept]
    z = _orthonormal(rows[:, 1 + len(kept) :][:, estimates.usable], weights)
    rank = int(estimates.kept.sum()) - x.shape[1] + z.shape[1]
    first = (z.T * weights) @ x  # the instruments' coefficients
    errors = x - z @ first

    def covariance(z: np.ndarray, error: np.ndarray, corrected: bool = True) -> np.ndarray:
        """Of the coefficients of orthonormal columns."""
        if dependence.vcov.kind == "iid":
            df = counts.residual_degrees(rank) if corrected else counts.nobs
            return np.eye(z.shape[1]) * (weights @ error**2) / df
        meat = dependence.meat(Scores.dense(z * (weights * error)[:, None]))
        return counts.factor(rank) * meat if corrected else meat

    f, effective, clusters = np.full((3, len(kept)), np.nan)
    for j, position in enumerate(np.flatnonzero(kept)):
        f[position] = wald(first[:, j], covariance(z, errors[:, j])) / z.shape[1]
        others = np.delete(first, j, axis=1)
        mixture = np.insert(-np.linalg.lstsq(others, first[:, j])[0], j, 1)
        noise = np.trace(covariance(z @ _beyond(others), errors @ mixture))
        with np.errstate(divide="ignore"):  # an instrument may predict its column exactly
            effective[position] = ((first @ mixture) ** 2).sum() / noise

    partialled = z @ np.linalg.pinv(first).T
    clusters[kept] = dependence.effective_clusters(weights[:, None] * partialled**2)

    single = None
    if len(kept) == x.shape[1] == 1:
        unit = np.sqrt((weights @ residual**2) / (weights @ x[:, 0] ** 2))
        reduced = (z.T * weights) @ residual
        left, moved = residual - z @ reduced, unit * errors[:, 0]
        at_zero, at_one, leading = (covariance(z, one) for one in (left, left - moved, moved))
        quadratic = np.array([at_zero, at_one - at_zero - leading, leading])
        single = AndersonRubin(reduced, unit * first[:, 0], quadratic, unit)

    df = z.shape[1] - x.shape[1]
    statistic = np.nan
    if df and dependence.can_reject(df):
        spare = z @ _beyond(first)
        statistic = wald((weights * residual) @ spare, covariance(spare, residual, corrected=False))
    p_value = float(special.chdtrc(df, statistic))
    return InstrumentTests(f, effective, statistic, df, p_value, estimates.usable, clusters, single)


def _orthonormal(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = linalg.cholesky((columns.T * weights) @ columns)
    return columns @ linalg.solve_triangular(root, np.eye(len(root)))


def _beyond(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for what independent ``columns`` do not span."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]
