"""Warnings about fitted regressions. Each function returns its words, for the summary."""

from collections.abc import Sequence

import numpy as np

from hedojax.errors import (
    CollinearityWarning,
    InferenceWarning,
    WeakInstrumentWarning,
    warn_and_note,
)
from hedojax.inference.dependence import is_indefinite, warn_if_few_clusters, warn_indefinite
from hedojax.prices.linear.instruments import WEAK
from hedojax.prices.linear.regression import Regression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.linear.statistics import instrument_tests

_LEVEL = 0.05  # of the tests of over-identification, over all markets together


def warn_of_doubts(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    """What undoes the intervals: weak instruments, and a Conley window that cannot be meant."""
    doubts = _warn_if_weak(spec, fits) if spec.endogenous else []
    for m, fit in enumerate(fits):
        if found := fit.dependence.warn_of_window(spec.where(m)):
            return doubts + found
    return doubts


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
    if bad := [m for m, fit in enumerate(fits) if is_indefinite(fit.covariance())]:
        notes += warn_indefinite(dependence.vcov, spec.where(*bad))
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
    return warn_and_note(
        f"Dropped as collinear with other terms or the fixed effects: {'; '.join(lost)}.",
        CollinearityWarning,
    )


def _warn_if_weak(spec: Specification, fits: Sequence[Regression]) -> list[str]:
    f = np.array([tests.effective_f for tests in instrument_tests(fits)])
    weak = np.flatnonzero((f < WEAK).any(axis=1))
    if not weak.size:
        return []
    m, j = map(int, np.unravel_index(np.nanargmin(f), f.shape))
    where = spec.where(m, *weak[weak != m])
    return warn_and_note(
        f"The instruments are weak{where}: the effective first-stage F for "
        f"{spec.columns[spec.endogenous[j]].name} is {f[m, j]:.3g}, below {WEAK}. The gradients "
        "are then biased towards least squares, and no interval built on them can be trusted. Find "
        "stronger instruments, instrument fewer terms, or pool markets.",
        WeakInstrumentWarning,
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
        f"The instruments cannot be tested for agreement{spec.where(*untested)}: {errors} do not "
        f"support {tests[m].df:,} restrictions, so over-identification is NaN. Use fewer of them.",
        InferenceWarning,
    )
