"""The one way to refuse a number that is known to be wrong, and ``allow=``, which overrules it."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from hedojax.errors import (
    Caution,
    DataError,
    DataWarning,
    HedojaxError,
    HedojaxWarning,
    argument,
    check_option,
    warn,
)
from hedojax.generics import P, Result
from hedojax.runtime.context import setting

KINDS = (
    "missing_code",
    "missing_label",
    "outlier",
    "log_price",
    "zero_price",
    "placeholder_id",
    "annualize",
    "few_clusters",
    "wide_window",
    "weak_instruments",
    "partly_instrumented",
    "old_gap",
    "moved_gradient",
    "staggered",
    "far_geocodes",
    "discrete_amenity",
    "picked_buyers",
    "noisy_gradients",
    "rest_of_house",
    "skewed_tastes",
    "rising_curve",
    "small_groups",
)

# What a user passes as ``allow``: one of the kinds, or a list of them.
Allow: TypeAlias = str | Sequence[str]


class _Call(NamedTuple):
    allowed: frozenset[str]
    overruled: list[Caution]


_OUTSIDE = _Call(frozenset(), [])
_call = contextvars.ContextVar("call", default=_OUTSIDE)


def refuse(
    finding: Caution,
    category: type[HedojaxWarning] = DataWarning,
    error: type[HedojaxError] = DataError,
) -> list[str]:
    """Raise the ``error``, unless the finding's kind is allowed. Then warn, and return notes."""
    call = _call.get()
    cause, remedy, kind = finding.cause, finding.remedy, finding.kind
    allow = argument("allow", kind)
    if kind not in call.allowed:
        remedy = f"{remedy} To go on anyway, pass {allow}.".lstrip()
        raise error(Caution(cause, remedy, kind, finding.with_rows, **finding.numbers))
    said = f"That is overruled by {allow}."
    with_rows = f"{finding.with_rows} {said}"
    caution = Caution(f"{cause} {said}", remedy, kind, with_rows, **finding.numbers)
    call.overruled.append(caution)
    warn(caution, category)
    return [caution]


def allowed() -> list[str]:
    """Return the kinds of refusal that this call overrules."""
    return sorted(_call.get().allowed)


def overruled() -> list[Caution]:
    """Return what has been overruled in this call so far, and in the results that it was given."""
    return list(dict.fromkeys(_call.get().overruled))


def overrulable(function: Callable[P, Result]) -> Callable[P, Result]:
    """Put the function's ``allow=`` in force while it runs.

    What was overruled to make one of its arguments, such as a first stage, stays overruled.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Result:
        allow = kwargs.get("allow") or ()
        kinds = list(allow) if isinstance(allow, list | tuple | set) else [allow]
        for kind in kinds:
            check_option("allow", kind, KINDS)
        results = [one for one in (*args, *kwargs.values()) if isinstance(one, Overruled)]
        earlier = [caution for result in results for caution in result.overruled]
        outer = _call.get()
        in_force = outer.allowed.union(map(str, kinds), (caution.kind for caution in earlier))
        # A call within another adds to its record, so that the outer result says so too.
        record = earlier if outer is _OUTSIDE else outer.overruled
        with setting(_call, _Call(in_force, record)):
            result = function(*args, **kwargs)
            if isinstance(result, Overruled):
                object.__setattr__(result, "overruled", overruled())  # it may be frozen
            return result

    return wrapped


class Overruled:
    """A result that can be made in spite of a refusal.

    Attributes:
        overruled: each finding that ``allow=`` let pass. The result's summary repeats them.
    """

    overruled: Sequence[Caution] = ()
