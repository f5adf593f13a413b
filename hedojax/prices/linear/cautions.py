"""Warnings about fitted regressions. Each function returns its words, for the summary."""

from collections.abc import Sequence

import numpy as np

from hedojax.data.formula.design import warn_of_collinear
from hedojax.errors import (
    Caution,
    HedojaxWarning,
    IdentificationWarning,
    InferenceWarning,
    WeakInstrumentWarning,
    warn,
    warn_and_note,
)
from hedojax.inference.dependence import repaired, warn_if_few_clusters
from hedojax.prices.linear.instruments import WEAK
from hedojax.prices.linear.regression import Regression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.linear.statistics import instrument_tests
from hedojax.refusals import allowed, refuse

_LEVEL = 0.05  # of the tests of over-identification, over all markets together


def doubts_of(spec: Specification, fits: Sequence[Regression]) -> list[Caution]:
    """Return what undoes any value: a design that fails, weak instruments, or a Conley window.

    The coefficients still stand, so these only warn here. Values refuse those that have a kind.
    """
    windows = (fit.dependence.fault_of_window(spec.where(m)) for m, fit in enumerate(fits))
    weak = _weakness(spec, fits) if spec.endogenous else None
    each: list[tuple[Caution | None, type[HedojaxWarning]]]
    each = [(weak, WeakInstrumentWarning), (next(filter(None, windows), None), InferenceWarning)]
    each += [(finding, IdentificationWarning) for finding in spec.unfit]
    for finding, category in each:
        if finding and finding.kind in allowed():
            refuse(finding, category)
        elif finding:
            warn(finding, category)
    return [finding for finding, _ in each if finding]


def warn_of_instruments(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    """Whether spare ones disagree, or cannot be compared."""
    return _note_disagreement(spec, fits) + _warn_if_untested(spec, fits) if spec.endogenous else []


def warn_of_errors(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    """Columns that were left out, few clusters, and covariances that are not positive definite."""
    notes = _warn_of_collinear(spec, fits)
    dependence = fits[0].dependence
    if dependence.independent:
        return notes
    fewest = int(np.argmin([fit.counts.clusters or 0 for fit in fits]))
    warn_if_few_clusters(dependence.vcov, fits[fewest].counts.clusters, spec.where(fewest))
    if dependence.vcov.may_be_indefinite and any(
        repaired(one) is not one for one in (fit.covariance() for fit in fits)
    ):
        notes.append(
            Caution(
                f"The covariance matrix ({dependence.vcov}) was not positive definite.",
                "It is repaired by changing the sign of its negative eigenvalues.",
            )
        )
    return notes


def _warn_of_collinear(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    names = [column.name for column in spec.columns]
    kept = np.array([fit.kept | fit.omitted for fit in fits])
    if spec.excluded:
        names += [f"the instrument {name}" for name in spec.excluded.names]
        kept = np.hstack([kept, [tests.usable for tests in instrument_tests(fits)]])
    lost = [
        name + (spec.where(*np.flatnonzero(~keep)) if keep.any() else "")
        for name, keep in zip(names, kept.T, strict=True)
        if not keep.all()
    ]
    if not lost:
        return []
    return warn_of_collinear(lost, "the fixed effects")


def _weakness(spec: Specification, fits: Sequence[Regression]) -> Caution | None:
    f = np.array([tests.effective_f for tests in instrument_tests(fits)])
    weak = np.flatnonzero((f < WEAK).any(axis=1))
    if not weak.size:
        return None
    m, j = map(int, np.unravel_index(np.nanargmin(f), f.shape))
    where = spec.where(m, *weak[weak != m])
    intervals = "Anderson and Rubin's" if len(spec.endogenous) == 1 else "unbounded"
    return Caution(
        f"The instruments are weak{where}: the effective first-stage F for "
        f"{spec.columns[spec.endogenous[j]].name} is {f[m, j]:.3g}, below {WEAK}.",
        "The gradients are then biased towards least squares, and no standard error holds. The "
        f"intervals of the instrumented terms are {intervals}. Find stronger instruments, "
        "instrument fewer terms, or pool markets.",
        "weak_instruments",
        F=f[m, j],
    )


def _note_disagreement(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    p_values = np.array([tests.p_value for tests in instrument_tests(fits)])
    rejected = np.flatnonzero(p_values < _LEVEL / len(fits))
    if not rejected.size:
        return []
    return [
        f"The instruments disagree{spec.where(*rejected)} (p = {p_values[rejected].min():.2g}): at "
        "least one moves prices by another path, or the formula misses some of the price's shape."
    ]


def _warn_if_untested(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    tests = instrument_tests(fits)
    untested = [m for m, one in enumerate(tests) if one.df and np.isnan(one.statistic)]
    if not untested:
        return []
    m = untested[0]
    clusters = fits[m].counts.clusters
    errors = f"{clusters:,} clusters" if clusters else f"the errors ({fits[m].dependence.vcov})"
    return warn_and_note(
        Caution(
            f"The instruments cannot be tested for agreement{spec.where(*untested)}: {errors} do "
            f"not support {tests[m].df:,} restrictions, so over-identification is NaN.",
            "Use fewer of them.",
        ),
        InferenceWarning,
    )
