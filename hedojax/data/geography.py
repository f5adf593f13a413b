"""Latitude and longitude as points on the unit sphere, where the date line is no edge."""

import numpy as np

from hedojax.data.sample import Sample
from hedojax.errors import DataError

EARTH_RADIUS = 6371.0088  # km


def read_degrees(sample: Sample, lat: str, lon: str) -> tuple[np.ndarray, np.ndarray]:
    """Both columns, checked; NaN where one is missing."""
    degrees = sample.values(lat), sample.values(lon)
    for name, values, limit in zip((lat, lon), degrees, (90, 360), strict=True):
        if (wrong := sample.keep & (np.abs(values) > limit)).any():
            swapped = (
                limit == 90
                and np.nanmax(np.abs(degrees[1])) <= 90
                and np.nanmax(np.abs(values)) <= 360
            )
            raise DataError(
                f"{name!r} lies outside -{limit} to {limit} degrees in the {sample.role} "
                f"({sample.examples(wrong, name)}). "
                + (f"{lat!r} and {lon!r} look swapped." if swapped else "Give decimal degrees.")
            )
    return degrees


def on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Unit vectors (rows × 3), from degrees."""
    north = np.radians(lat)
    east = np.radians(lon)
    ring = np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)]).T
