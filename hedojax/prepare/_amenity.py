"""The amenity at each house, from monitors or city centres."""

import jax
import numpy as np
import pandas as pd

from hedojax.core.spatial import NEARBY, inverse_distance_mean
from hedojax.data.files.table import Table
from hedojax.data.geography import EARTH_RADIUS, on_sphere
from hedojax.data.labels import rows_by_code
from hedojax.data.locations import (
    Coordinates,
    CoordinatesOption,
    Locations,
    check_together,
    drop_failed_geocodes,
    drop_far_geocodes,
)
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError
from hedojax.refusals import Allow, overrulable
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

_ROWS = 2**14
_mean = jax.jit(inverse_distance_mean, static_argnums=(4, 5))


@overrulable
@float64
@shows_progress("Interpolating")
def interpolate(
    houses: Table,
    sites: Table,
    *,
    value: str,
    lat: str = "lat",
    lon: str = "lon",
    period: str | None = None,
    power: float = 2.0,
    coverage: str | None = None,
    min_coverage: float = 0.6,
    years: int = 1,
    coordinates: CoordinatesOption | None = None,
    unit: str | None = None,
    allow: Allow = (),
) -> pd.Series:
    """Average readings at each house, weighting by inverse distance.

    Args:
        houses: a table with coordinates, or a GeoDataFrame; and the period.
        sites: a row for each site and period, with the same columns and the reading.
        value: the readings' column. Each period uses the sites that have one.
        lat, lon: the columns of decimal degrees, between which distances are great circles.
        period: the column of periods, if readings change over time.
        power: weights are distance to minus this power. A house on a site takes its reading.
        coverage: the sites' column for how much of the period was measured.
        min_coverage: readings with less are not used. Give it in that column's units.
        years: average the house's period and those before it, this many in all.
        coordinates, unit: in place of ``lat`` and ``lon``, as in `distance`.
        allow: ``"far_geocodes"`` keeps houses that lie far from the rest and from every site.

    Returns:
        A series on the houses' index, in the readings' units. A house with no coordinates, or no
        reading in one of its periods, is NaN; a warning counts those.
    """
    if (
        not 0 < power < np.inf
        or not (isinstance(years, int) and years >= 1)
        or (years > 1 and not period)
    ):
        raise OptionError(
            "power must be positive, and years a whole number; years above 1 needs period=."
        )
    homes = Sample(houses, "houses")
    readings = Sample(sites, "readings")
    system = Coordinates.of(coordinates or (lat, lon), unit, homes.frame, readings.frame)
    located = system.read(homes)
    monitors = system.read(readings)
    drop_failed_geocodes(homes, located, monitors.at(readings.keep))
    drop_failed_geocodes(readings, monitors, located.at(homes.keep))
    drop_far_geocodes(homes, located, monitors.at(readings.keep))
    level = readings.numeric(value)
    if coverage is not None:
        share = readings.numeric(coverage)
        if np.nanmedian(share) > 1 >= min_coverage > 0:
            raise DataError(
                f"{coverage!r} looks like a percentage. Pass min_coverage={100 * min_coverage:g}."
            )
        readings.drop(share < min_coverage, f"{coverage} below {min_coverage:g}")
    own, periods = _periods(homes, readings, period, years)
    monitors = monitors.at(readings.keep)
    spots, spot = np.unique(_in_radii(monitors), axis=0, return_inverse=True)
    cells = (own[readings.keep], spot.ravel())  # NumPy 2.0.0 gives it a second axis
    totals, counts = np.zeros((2, own.max() + 1, len(spots)))
    np.add.at(totals, cells, level[readings.keep])
    np.add.at(counts, cells, 1)
    check_together(located.at(homes.keep), monitors, system.columns)
    groups = rows_by_code(periods[:, 0], homes.keep)  # houses of one period share their readings
    size = min(padded_size(max(map(len, groups))), _ROWS)
    result = np.full(len(homes), np.nan)

    def fill(at: np.ndarray) -> None:
        here = _in_radii(located.at(pad(at, size)))
        window = periods[at[0]]
        high = np.maximum(here.max(axis=0), spots.max(axis=0))
        low = np.minimum(here.min(axis=0), spots.min(axis=0))
        surface = "nearby" if np.linalg.norm(high - low) < NEARBY else "sphere"
        surface = surface if system.degrees else "plane"
        means = _mean(here, spots, totals[window], counts[window], float(power), surface)
        result[at] = np.asarray(means)[: len(at)]

    list(concurrently(fill, [g[i : i + size] for g in groups for i in range(0, len(g), size)]))
    readings.warn_of_dropped()
    homes.warn_of_dropped()
    return pd.Series(result, homes.frame.index, name=value)


def _in_radii(located: Locations) -> np.ndarray:
    """Points (rows × 3) on the unit sphere, or on a plane to the same scale."""
    if located.degrees:
        return on_sphere(located.y, located.x)
    return np.column_stack([located.x, located.y, 0 * located.x]) / EARTH_RADIUS


def _periods(
    homes: Sample, readings: Sample, period: str | None, years: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's period, and each house's ``years`` of them."""
    if period is None:
        return np.zeros(len(readings), int), np.zeros((len(homes), 1), np.int32)
    known = readings.labels(period).used(readings.keep)
    sold = homes.labels(period)
    if years == 1:
        periods = sold.recode(known.levels)[:, None]
    else:
        have, want = (
            pd.Index(pd.to_numeric(labels.levels.astype(str).to_numpy(), errors="coerce"))
            for labels in (known, sold)
        )
        if have.hasnans or want.hasnans:
            raise DataError(
                f"With years={years}, {period!r} must hold years or other whole numbers."
            )
        back = np.transpose([have.get_indexer(want - lag) for lag in range(years)])
        periods = back.astype(np.int32)[sold.codes]
    needed = f"{period} or those before" if years > 1 else period
    homes.drop(periods.min(axis=1) < 0, f"no readings for their {needed}")
    return known.codes, periods
