"""Gradients whose sign is unlike the rest."""

from hedojax.analysis.curves import BuyerCurves
from hedojax.errors import Caution, routine
from hedojax.report import tables

_MANY = 0.05  # of the buyers


def caution_of_signs(curves: BuyerCurves, amenities: tuple[str, ...]) -> list[str]:
    """A note for each amenity in which many gradients have the minority sign."""
    share = curves.weights / curves.weights.sum()
    notes: list[str] = []
    for name, gradient in zip(amenities, curves.gradients.T, strict=True):
        positive = share @ (gradient > 0)
        negative = share @ (gradient < 0)
        if min(positive, negative) >= _MANY:
            notes.append(
                Caution(
                    f"{tables.percent(min(positive, negative))} of buyers' gradients in {name} "
                    "have the minority sign "
                    f"({'negative' if negative < positive else 'positive'}).",
                    "Those households count what the others gain as a loss, at their own "
                    f"gradients. Look at the first stage's {routine('plot()')}.",
                )
            )
    return notes
