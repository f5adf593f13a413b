"""Warnings that a result's summary repeats."""

from hedojax.errors import HedojaxWarning, warn


def warn_and_note(message: str, category: type[HedojaxWarning]) -> list[str]:
    """Warn, and return the same words as notes for the summary."""
    warn(message, category)
    return [message]
