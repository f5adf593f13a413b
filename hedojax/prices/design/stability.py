"""Did the gradient stay put while the amenity changed? (Kuminoff and Pope 2014)

Under area effects, the coefficient comes from changes in price. If the gradient moved, those also
hold that move times the earlier level. So this gives each span of periods its own gradient.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hedojax.data.formula.parse import Term, quote, written
from hedojax.data.labels import show
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.errors import Caution
from hedojax.inference.wald import wald
from hedojax.prices.design.few_clusters import clusters_behind
from hedojax.prices.design.timing import Timing, share_within_periods
from hedojax.prices.linear.auxiliary import regress_on
from hedojax.prices.linear.named_effect import period_factors
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.sales import Instruments
from hedojax.prices.linear.specification import Specification

_LEVEL = 0.01  # of the test, over all regressions together
_MOST_SPANS = 4  # with more restrictions, a clustered test rejects too often
_MOSTLY = 0.75  # of the amenity's variance in an area, at most, is left within its periods
_ENOUGH = 50_000  # sales, to see how the amenity varies


class Stability(NamedTuple):
    """Whether it could be ``tested``, and the finding: a `Caution` if the gradient moved."""

    tested: bool
    text: str


class _Test(NamedTuple):
    """``ends`` describes the first and the last span's coefficient, if there is just one."""

    p_value: float
    ends: str = ""


def check_stability(
    spec: Specification, fits: Sequence[LinearRegression], sample: Sample, timing: Timing
) -> Stability | None:
    """None unless an amenity with one gradient for all periods changes over time within areas."""
    if timing.areas is None or period_factors(spec.design, sample, spec.amenities):
        return None
    changing = [name for name in spec.amenities if _changes_over_time(name, sample, timing)]
    if not changing:
        return None
    tests = [_test(spec, fit, timing) for fit in fits]
    name = " and ".join(changing)
    p_values = np.array([test.p_value for test in tests])
    if np.isnan(p_values).all():
        return Stability(
            False,
            f"The gradient in {name} is assumed to have stayed put over time, which these sales "
            "cannot test. If it moved, the estimate mixes that move with the gradient.",
        )
    m = int(np.nanargmin(p_values))
    p_value = min(p_values[m] * np.isfinite(p_values).sum(), 1)
    if p_value >= _LEVEL:
        text = f"A test finds no sign that the gradient in {name} moved over time"
        return Stability(True, f"{text} (p = {p_value:.2g}).")
    note = Caution(
        f"The gradient in {name} moved over time{spec.where(m)} ({tests[m].ends}p = "
        f"{p_value:.1g}), so one coefficient for all periods is not the later gradient.",
        f"For that, fit {_with_periods(spec, timing.name)!r}, and value the later sales.",
        "moved_gradient",
        p=p_value,
    )
    return Stability(True, note)


def _changes_over_time(amenity: str, sample: Sample, timing: Timing) -> bool:
    """As opposed to differing only among the houses of an area."""
    assert timing.areas is not None
    stride = min(len(sample) // _ENOUGH, len(timing.areas.levels) // 20) + 1
    rows = np.flatnonzero(sample.keep & (timing.areas.codes % stride == 0))
    areas, periods = (replace(one, codes=one.codes[rows]) for one in (timing.areas, timing.periods))
    return share_within_periods(sample.values(amenity)[rows], areas, periods) < _MOSTLY


def _test(spec: Specification, fit: LinearRegression, timing: Timing) -> _Test:
    sales = fit.sales
    n = len(fit.rows)
    period = timing.periods.codes[fit.rows]
    columns = sales.trimmed(sales.columns)[:-1]
    moving = columns[len(spec.controls) :]
    # Before anybody is exposed, there is no gradient to compare.
    active = np.unique(period[moving[:, :n].any(axis=0)])
    if len(active) < 2:
        return _Test(np.nan)
    spans = np.array_split(active, min(len(active), _MOST_SPANS))
    later = np.array([pad(np.isin(period, span), sales.size) for span in spans[1:]], float)

    def in_each(values: np.ndarray) -> np.ndarray:
        return (later[:, None] * values).reshape(-1, sales.size)

    regressors = np.vstack([columns, later, in_each(moving)])
    added = np.arange(len(columns) + len(later), len(regressors))
    instruments = None
    if sales.instruments is not None:
        excluded = np.asarray(sales.instruments.values)
        endogenous = (*spec.endogenous, *added.tolist())
        instruments = Instruments(np.vstack([excluded, in_each(excluded)]), endogenous)
    found = regress_on(fit, pad(fit.outcome(), sales.size), regressors, instruments)

    tested = added[np.diag(found.covariance)[added] > 0]
    spare = float(found.df)
    if not fit.dependence.independent:  # a few treated clusters would reject by chance
        spare = np.fmin.reduce(clusters_behind(spec, fit) - 1, initial=spare)
    if not tested.size or len(tested) >= spare:
        return _Test(np.nan)
    errors = np.sqrt(np.diag(found.covariance)[tested])
    correlation = found.covariance[np.ix_(tested, tested)] / np.outer(errors, errors)
    statistic = wald(found.coef[tested] / errors, correlation)
    df = spare - len(tested) + 1  # Hotelling's, as the covariance rests on the clusters
    p_value = float(special.fdtrc(len(tested), df, statistic / len(tested) * df / spare))
    if len(moving) > 1 or len(tested) < len(added):
        return _Test(p_value)
    first = found.coef[len(columns) - 1]
    start, end = (_named(timing, span) for span in (spans[0], spans[-1]))
    return _Test(p_value, f"{first:.2g} in {start} and {first + found.coef[-1]:.2g} in {end}; ")


def _named(timing: Timing, span: np.ndarray) -> str:
    first, last = (show(timing.periods.levels[code]) for code in (span[0], span[-1]))
    return f"{timing.name} {first}" if first == last else f"{timing.name} {first} to {last}"


def _with_periods(spec: Specification, period: str) -> str:
    """The formula, with a gradient and an intercept for each period."""
    formula = spec.formula
    own = {column.term for column in spec.moving.columns}
    factor = f"C({period if '(' in period else quote(period)})"

    def crossed(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple((*term, factor) if frozenset(term) in own else term for term in terms)

    has_effects = any(period in names for names in formula.effects)
    return written(
        replace(
            formula,
            terms=crossed(formula.terms),
            endogenous=crossed(formula.endogenous),
            instruments=tuple((*term, factor) for term in formula.instruments),
            effects=formula.effects if has_effects else (*formula.effects, (period,)),
        )
    )
