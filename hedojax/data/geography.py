"""Latitude and longitude as points on the unit sphere, where the date line is no edge."""

import numpy as np

from hedojax.data.sample import Sample
from hedojax.errors import DataError

EARTH_RADIUS = 6371.0088  # km


def on_sphere(sample: Sample, lat: str, lon: str) -> np.ndarray:
    """Each row's unit vector (rows × 3), from columns in degrees; NaN where one is missing."""
    degrees = sample.values(lat), sample.values(lon)
    for name, values, limit in zip((lat, lon), degrees, (90, 360), strict=True):
        if (wrong := sample.keep & (np.abs(values) > limit)).any():
            swapped = (
                limit == 90
                and np.nanmax(np.abs(degrees[1])) <= 90
                and np.nanmax(np.abs(values)) <= 360
            )
            raise DataError(
                f"{name!r} lies outside ±{limit}° in the {sample.role} "
                f"({sample.examples(wrong, name)}). "
                + (f"{lat!r} and {lon!r} look swapped." if swapped else "Give decimal degrees.")
            )
    north, east = np.radians(degrees)
    ring = np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)]).T
