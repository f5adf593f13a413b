"""Latitude and longitude as points in space, where the date line is no edge."""

import numpy as np

from hedojax.data.sample import Sample
from hedojax.errors import DataError

EARTH_RADIUS = 6371.0088  # km, of the sphere with the Earth's mean radius
_EQUATOR = 6378.137  # km, and the squared eccentricity: WGS 84
_ECCENTRICITY = 6.69437999014e-3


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
            fix = "Give decimal degrees, or say that they are projected."
            raise DataError(
                f"{name!r} lies outside -{limit} to {limit} degrees in the {sample.role} "
                f"({sample.examples(wrong, name)}). "
                + (f"{lat!r} and {lon!r} look swapped." if swapped else fix)
            )
    return degrees


def on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Unit vectors (rows × 3), from degrees."""
    north = np.radians(lat)
    east = np.radians(lon)
    ring = np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)]).T


def on_ellipsoid(normals: np.ndarray) -> np.ndarray:
    """Positions in km from the Earth's centre (rows × 3), from `on_sphere`."""
    radius = _EQUATOR / np.sqrt(1 - _ECCENTRICITY * normals[:, 2:] ** 2)
    return radius * normals * [1, 1, 1 - _ECCENTRICITY]


def geodesic(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Km along the ground between pairs of points from `on_sphere`.

    A sphere alone is up to 0.56% off at any distance. So this takes the chord through the
    ellipsoid, and from the sphere only how much longer an arc is than its chord.
    """
    chord = np.linalg.norm(on_ellipsoid(first) - on_ellipsoid(second), axis=1)
    half_angle = np.arcsin(np.minimum(np.linalg.norm(first - second, axis=1) / 2, 1))
    return chord / np.sinc(half_angle / np.pi)


def azimuthal(positions: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A flat map (rows × 2) of points `on_ellipsoid`, true to distances from its ``centre``."""
    up = centre / np.linalg.norm(centre)
    across = positions @ np.linalg.svd(up[None])[2][1:].T
    width = np.linalg.norm(across, axis=1)
    angle = np.arctan2(width, positions @ up)
    return across * (EARTH_RADIUS * angle / np.where(width > 0, width, 1))[:, None]


def wrapped(degrees: np.ndarray) -> np.ndarray:
    """A longitude, or a difference of two, from −180 to 180."""
    return degrees - 360 * np.round(degrees / 360)
