"""The errors and warnings that hedojax raises, and the package's helpers for raising them."""

import contextlib
import contextvars
import difflib
import inspect
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Self

from hedojax.console import printable

if TYPE_CHECKING:
    import pandas as pd


# While a command runs, the flag that stands for each argument.
flags: contextvars.ContextVar[Mapping[str, str] | None] = contextvars.ContextVar(
    "flags", default=None
)
_COMMANDS = {
    "appraise": "hedojax appraise",
    "bound_slope": "hedojax appraise",
    "bootstrap": "--bootstrap",
}


def argument(name: str, value: object = ...) -> str:
    """Return an argument as its reader would type it: in Python, or on the command line."""
    flag = (flags.get() or {}).get(name)
    if value is ... or (flag and isinstance(value, bool)):
        return flag.replace("--", "--no-" if value is False else "--") if flag else f"{name}="
    text = f"{value:.10g}" if isinstance(value, float) else repr(value)
    if flag and isinstance(value, str | list):
        text = shlex.join(map(str, [value] if isinstance(value, str) else value))
    return f"{flag} {text}" if flag else f"{name}={text}"


def routine(name: str) -> str:
    """Return one of our functions, or a method such as "plot()", as its reader would reach it."""
    python = name if name.endswith(")") else f"hedojax.{name}"
    return worded(python, _COMMANDS.get(name, f"Python's {python}"))


def worded(python: str, command_line: str) -> str:
    """Return the advice that its reader can follow."""
    return command_line if flags.get() else python


class Caution(str):
    """A finding about the data. Its text is made from its parts, and it can stand among notes.

    Attributes:
        cause: what was found, which is all that a short summary says.
        remedy: what follows from that, and what to do.
        kind: the name by which ``allow=`` overrules it, if it is a refusal.
        numbers: the figures behind it, by name.
        with_rows: the cause as a warning or an error gives it, with the labels and values of some
            rows. Notes go into files and pages that are sent, so its own text never has those.
    """

    cause: str
    remedy: str
    kind: str
    numbers: Mapping[str, float]
    with_rows: str

    def __new__(
        cls, cause: str, remedy: str = "", kind: str = "", with_rows: str = "", **numbers: float
    ) -> Self:
        caution = super().__new__(cls, f"{cause} {remedy}".rstrip())
        vars(caution).update(cause=cause, remedy=remedy, kind=kind, numbers=numbers)
        caution.with_rows = with_rows or cause
        return caution

    @classmethod
    def naming(
        cls, cause: str, examples: str, remedy: str = "", kind: str = "", **numbers: float
    ) -> Self:
        """Return one whose warning or error has these ``examples`` in brackets, after the cause."""
        return cls(f"{cause}.", remedy, kind, f"{cause} ({examples}).", **numbers)


def _in_full(raised: BaseException) -> str:
    """Return an error's or a warning's text for the user's own console."""
    text = raised.args[0] if raised.args else ""
    full = f"{text.with_rows} {text.remedy}".rstrip() if isinstance(text, Caution) else str(text)
    return printable(full)


def brief(note: str) -> str:
    """Return as much of a note as a short summary needs."""
    return note.cause if isinstance(note, Caution) else note


class HedojaxError(Exception):
    """Base class of every error that hedojax raises on purpose."""

    @property
    def finding(self) -> Caution | None:
        """The record behind a refusal that ``allow=`` can overrule; otherwise None."""
        return next((one for one in self.args if isinstance(one, Caution) and one.kind), None)

    @property
    def note(self) -> str:
        """Its text for a summary or a page, which names no row."""
        return str(self.args[0])

    def __str__(self) -> str:
        return _in_full(self)


class DataError(HedojaxError, ValueError):
    """The data cannot support the request."""


class FormulaError(HedojaxError, ValueError):
    """A formula cannot be read, or would not mean what it seems to."""


class OptionError(HedojaxError, ValueError):
    """An argument has a value that hedojax does not know, or conflicts with another."""


class CallError(OptionError, TypeError):
    """An argument is unknown, missing or of the wrong type. It is not public."""


class NoControlError(OptionError):
    """``rest_of_house="chosen"`` does not apply to these stages. It is not public."""


class NotIdentifiedError(HedojaxError):
    """The data do not determine the slope of MWTP.

    Attributes:
        reason: ``"no finite maximum"``, ``"flat likelihood"`` or ``"too few instruments"``; or a
            refusal's kind, such as ``"rising curve"``.
        rosen_slope: OLS slope of P′ on the amenity.
        mean_curvature: mean of P″ over buyers.
        upper_bound: the 95% likelihood-ratio set for the slope is (−∞, ``upper_bound``].
            ``None`` where the data give no such bound.
    """

    def __init__(
        self,
        message: str,
        reason: str | None = None,
        rosen_slope: float | None = None,
        mean_curvature: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        super().__init__(message)
        self.reason = reason or (self.finding and self.finding.kind.replace("_", " "))
        self.rosen_slope = rosen_slope
        self.mean_curvature = mean_curvature
        self.upper_bound = upper_bound


class ConvergenceError(HedojaxError):
    """A solver stopped short of a verified solution. ``state`` holds where it stopped."""

    def __init__(self, message: str, state: "pd.Series | None" = None) -> None:
        super().__init__(message)
        self.state = state


class HedojaxWarning(UserWarning):
    """Base class of every hedojax warning."""

    def __str__(self) -> str:
        return _in_full(self)


class DataWarning(HedojaxWarning):
    """Something in the data may not be what it seems."""


class DroppedRowsWarning(DataWarning):
    """Rows were left out; the result's ``dropped`` counts them by reason."""


class DiscreteAmenityWarning(DataWarning):
    """An amenity with only a few values was valued by the price's slope, which it does not have."""


class CollinearityWarning(HedojaxWarning):
    """A term was left out because other terms or fixed effects determine it."""


class ExtrapolationWarning(HedojaxWarning):
    """A price function was read outside the range of the sales behind it."""


class IdentificationWarning(HedojaxWarning):
    """The data say little about the slope, or an assumption is doing the work."""


class RestOfHouseWarning(IdentificationWarning):
    """The taste for the amenity goes with the rest of the house, which biases the slope."""


class MarketTastesWarning(IdentificationWarning):
    """Markets that share an intercept differ in taste."""


class NoisyGradientsWarning(IdentificationWarning):
    """Markets' gradients differ partly by estimation error, which makes the slope too steep."""


class WeakInstrumentWarning(IdentificationWarning):
    """The price regression's instruments move an endogenous term too little to be trusted."""


class InferenceWarning(HedojaxWarning):
    """Standard errors or intervals may mislead."""


class ClusteringWarning(InferenceWarning):
    """Rows depend on each other in a way that the errors do not count."""


def warn(message: str, category: type[HedojaxWarning]) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("hedojax.", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_and_note(message: str, category: type[HedojaxWarning]) -> list[str]:
    """Warn, and return the same words as notes for a summary."""
    warn(message, category)
    return [message]


@contextlib.contextmanager
def held_warnings() -> Iterator[list[HedojaxWarning]]:
    """Keep the block's hedojax warnings from the user. The list has them once the block ends."""
    held: list[HedojaxWarning] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HedojaxWarning)
            yield held
    finally:
        for one in caught:
            if isinstance(one.message, HedojaxWarning):
                held.append(one.message)
            else:
                warnings.showwarning(one.message, one.category, one.filename, one.lineno)


def did_you_mean(word: object, known: Iterable[object]) -> str:
    """A sentence that names the nearest of ``known``, or nothing."""
    folded = {str(name).strip().lower(): name for name in known}
    near = difflib.get_close_matches(str(word).lower(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def check_option(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless the argument ``name`` has one of the ``choices`` as its value."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        raise OptionError(
            f"{argument(name, value)} is not an option.{did_you_mean(value, choices)} "
            f"Choose from {', '.join(map(repr, choices))}."
        )


def first_line(error: BaseException) -> str:
    """Of another library's or the user's own error, to quote in one of ours."""
    return (str(error).strip() or type(error).__name__).splitlines()[0]
