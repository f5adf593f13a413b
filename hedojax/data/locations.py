"""Where a table's rows are: from columns of degrees, projected columns, or its geometry."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from hedojax.data.geography import geodesic, on_ellipsoid, on_sphere, read_degrees, wrapped
from hedojax.data.sample import Sample
from hedojax.errors import (
    Caution,
    DataError,
    DataWarning,
    OptionError,
    argument,
    check_option,
    warn,
)
from hedojax.refusals import allowed

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

# What a user passes as ``coordinates``: two columns, or "geometry" for a GeoDataFrame's own.
CoordinatesOption: TypeAlias = str | Sequence[str]

DEGREES = ("lat", "lon")
FAR = 100  # km
_KM_IN = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "ft": 3.048e-4, "us-ft": 1.2 / 3937}
_WIDEST = 20_000  # km: half way round the Earth
_BEYOND = 5  # times the radius that holds nine in ten of the rows
_MOST_STRAYS = 0.25  # of the rows; more are a second town
_PROBES = 1000  # rows that show where a table lies


class Locations(NamedTuple):
    """Longitude and latitude if in ``degrees``, and otherwise km east and north. NaN if unknown."""

    x: np.ndarray
    y: np.ndarray
    degrees: bool

    def at(self, rows: np.ndarray) -> "Locations":
        return Locations(self.x[rows], self.y[rows], self.degrees)

    def some(self) -> "Locations":
        """Enough of them to show where they lie."""
        return self.at(np.arange(0, len(self.x), max(len(self.x) // _PROBES, 1)))

    def positions(self) -> np.ndarray:
        """In km (rows × 2 or 3), such that the nearest in a straight line is the nearest."""
        if self.degrees:
            return on_ellipsoid(on_sphere(self.y, self.x))
        return np.column_stack([self.x, self.y])

    def km_to(self, others: "Locations") -> np.ndarray:
        """From each to the one in the same row of ``others``."""
        if self.degrees:
            return geodesic(on_sphere(self.y, self.x), on_sphere(others.y, others.x))
        return np.hypot(self.x - others.x, self.y - others.y)

    def step_to(self, others: "Locations") -> np.ndarray:
        """The change in x and y (rows × 2), the shorter way round."""
        east = others.x - self.x
        return np.column_stack([wrapped(east) if self.degrees else east, others.y - self.y])


@dataclass(frozen=True)
class Coordinates:
    """How to read some tables, so that their `Locations` are all of one kind.

    Attributes:
        columns: latitude and longitude, or with a ``unit`` x and y.
        crs: that of a GeoDataFrame among the tables. Projected columns, and shapes that have none
            of their own, are taken to be in it.
    """

    columns: tuple[str, str]
    unit: str | None
    crs: "CRS | None"

    @classmethod
    def of(cls, columns: CoordinatesOption, unit: str | None, *tables: object) -> "Coordinates":
        """Check the user's arguments."""
        names = DEGREES if isinstance(columns, str) and columns == "geometry" else columns
        is_pair = isinstance(names, list | tuple) and len(names) == 2
        if not (is_pair and all(isinstance(name, str) for name in names)):
            raise OptionError(
                f"{argument('coordinates')} must name two columns: ('lat', 'lon') in degrees, or "
                f"('x', 'y') with a {argument('unit')} such as 'm'."
            )
        if unit is not None:
            check_option("unit", unit, _KM_IN)
        geometries = (geometry_of(table) for table in tables)
        systems = (one.crs for one in geometries if one is not None and one.crs is not None)
        return cls((names[0], names[1]), unit, next(systems, None))

    @property
    def degrees(self) -> bool:
        """Whether the locations will be in degrees."""
        return self.unit is None or self.crs is not None

    def read(self, sample: Sample) -> Locations:
        """Each row's; a shape's is its centroid. Rows that have none are dropped."""
        geometry = geometry_of(sample.frame)
        if geometry is None:
            return self._from_columns(sample)
        import shapely

        centres = shapely.centroid(geometry.to_numpy())
        centres[shapely.is_empty(centres)] = None
        x, y = shapely.get_x(centres), shapely.get_y(centres)
        sample.drop(~np.isfinite(x + y), "no geometry")
        return self.of_shapes(x, y, geometry.crs)

    def of_shapes(self, x: np.ndarray, y: np.ndarray, crs: "CRS | None") -> Locations:
        """From the coordinates of shapes, which may have their own ``crs``."""
        if crs := crs or self.crs:
            return _in_degrees(x, y, crs)
        if self.unit is not None:
            return Locations(x * _KM_IN[self.unit], y * _KM_IN[self.unit], False)
        if (np.abs(y) > 90).any() or (np.abs(x) > 360).any():
            raise DataError(
                "The geometry has no CRS, and is not in degrees with longitude as x. If they are "
                "swapped, swap them back. If it is projected, set its CRS or give "
                f"{argument('unit')}."
            )
        return Locations(x, y, True)

    def _from_columns(self, sample: Sample) -> Locations:
        need = (
            f"Name the columns with {argument('coordinates')}, and give {argument('unit')} if "
            "they are projected."
        )
        for name in self.columns:
            sample.column(name, need)
        x, y = map(sample.numeric, self.columns)
        if self.unit is None:
            self._check_order()
            lat, lon = read_degrees(sample, *self.columns)
            return Locations(lon, lat, True)
        km = _KM_IN[self.unit]
        self._check_unit(x[sample.keep], y[sample.keep], km, sample.role)
        if self.crs is None:
            return Locations(x * km, y * km, False)
        if not self.crs.is_projected:
            raise DataError(
                f"The {sample.role} are projected, but the other table is in degrees. Convert that "
                "one with to_crs() to the same projection."
            )
        scale = km / km_in(self.crs)
        return _in_degrees(x * scale, y * scale, self.crs)

    def _check_order(self) -> None:
        first, second = (name.lower() for name in self.columns)
        if re.search(r"(\b|_)(lon|lng|x\b)", first) and re.search(r"(\b|_)(lat|y\b)", second):
            raise OptionError(
                f"{argument('coordinates', self.columns)} look swapped: in degrees, latitude "
                f"comes first. If they are projected, give {argument('unit')}, such as 'm'."
            )

    def _check_unit(self, x: np.ndarray, y: np.ndarray, km: float, role: str) -> None:
        largest = max(np.abs(x).max(), np.abs(y).max())
        named = f"{' and '.join(self.columns)} of the {role}"
        in_degrees = self.columns[0].lower().startswith(DEGREES)
        if largest <= 180 and (in_degrees or (km < 0.01 and len(x) > 100)):
            warn(
                Caution(
                    f"{named} look like degrees.", f"If they are, leave out {argument('unit')}."
                ),
                DataWarning,
            )
        if km * largest > _WIDEST and km >= 1:
            warn(
                Caution(
                    f"{named} reach {largest:,.0f} {self.unit}, which is more than half way round "
                    "the Earth.",
                    f"If they are metres, give {argument('unit', 'm')}.",
                ),
                DataWarning,
            )


def geometry_of(table: object) -> "GeoSeries | None":
    """That of a GeoDataFrame or GeoSeries. Whoever has one has imported geopandas."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is None or not isinstance(table, geopandas.GeoDataFrame | geopandas.GeoSeries):
        return None
    return cast("GeoSeries | None", getattr(table, "geometry", None))


def km_in(crs: "CRS") -> float:
    """One unit of a projection."""
    return crs.axis_info[0].unit_conversion_factor / 1000


def _in_degrees(x: np.ndarray, y: np.ndarray, crs: "CRS") -> Locations:
    """A projection stretches distances, by 60% in Warsaw for a web map's. So none is measured."""
    import pyproj

    if not (crs.is_projected or crs.is_geographic):
        raise DataError(
            f"The CRS {crs.name!r} is no map of the Earth. Remove it, and give {argument('unit')}."
        )
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    if (np.isfinite(x + y) & ~((np.abs(lat) <= 90) & (np.abs(lon) <= 360))).any():
        raise DataError(
            f"Some coordinates do not exist in the CRS {crs.name!r}. Check the CRS, and whether x "
            "and y are swapped."
        )
    return Locations(lon, lat, True)


def drop_failed_geocodes(sample: Sample, own: Locations, others: Locations | None = None) -> None:
    """Leave out rows at (0, 0), if the rest and any ``others`` lie together, far from there."""
    at_zero = (own.x == 0) & (own.y == 0)
    rest = sample.keep & ~at_zero & np.isfinite(own.x + own.y)
    if not (at_zero.any() and rest.any()):
        return
    tables = [own.at(rest)] if others is None else [own.at(rest), others]
    positions = np.concatenate([one.positions() for one in tables])
    zero = own.at(np.flatnonzero(at_zero)[:1]).positions()
    spread = np.median(np.linalg.norm(positions - np.median(positions, axis=0), axis=1))
    gaps = np.linalg.norm(positions - zero, axis=1)
    if gaps[gaps > 0].min() > max(FAR, spread):
        sample.drop(at_zero, "coordinates of (0, 0), as from a failed geocode")


def drop_far_geocodes(sample: Sample, own: Locations, places: Locations) -> None:
    """Leave out a few rows that lie far from the rest and from all ``places``, with few between.

    A geocoder puts such a sale in a namesake street of another city.
    """
    from scipy.spatial import KDTree

    rows = np.flatnonzero(sample.keep)
    positions = own.at(rows).positions()
    middle = np.median(positions[:: len(rows) // _PROBES + 1], axis=0)
    radius = np.linalg.norm(positions - middle, axis=1)
    reach = radius.copy()
    outer = np.flatnonzero(reach > FAR / 4)
    if not outer.size or "far_geocodes" in allowed():
        return
    # A second city with places of its own is no further out than the first.
    to_place = KDTree(places.positions()).query(positions[outer])[0]
    reach[outer] = np.minimum(reach[outer], to_place)
    # Wrong geocodes often share one point, which counts once.
    limit = max(FAR / 2, _BEYOND * np.quantile(np.unique(reach), 0.9, method="higher"))
    # A region's own sales thin out gradually, so many lie half way out.
    while 3 * np.count_nonzero(reach > limit) < 2 * np.count_nonzero(reach > limit / 2):
        limit *= 2
    # A town among the others is no stray, even if it has no place near it.
    stray = rows[(reach > limit) & (radius > 2 * radius[reach <= limit].max())]
    if len(stray) > _MOST_STRAYS * len(rows):
        return
    reason = (
        f"coordinates over {limit:,.0f} km from the rest, as from a wrong geocode "
        f"({argument('allow', 'far_geocodes')} keeps them)"
    )
    sample.drop(np.isin(np.arange(len(sample)), stray), reason)


def check_together(houses: Locations, sites: Locations, names: tuple[str, str]) -> None:
    """Warn if the houses are far from the sites, and raise if a slip in ``names`` explains it."""
    from scipy.spatial import KDTree

    tree = KDTree(sites.positions())
    houses = houses.some()

    def nearest(houses: Locations) -> np.ndarray:
        return houses.km_to(sites.at(tree.query(houses.positions())[1]))

    km = nearest(houses)
    typical = np.median(km)
    if typical < FAR / 2:
        return
    problem = f"The typical house is {typical:,.0f} km from its nearest site"
    slips = {f"{names[0]!r} and {names[1]!r} look swapped": houses._replace(x=houses.y, y=houses.x)}
    if houses.degrees:
        slips[f"{names[1]!r} seems to have the wrong sign"] = houses._replace(x=-houses.x)
        slips[f"{names[0]!r} seems to have the wrong sign"] = houses._replace(y=-houses.y)
    for cause, mended in slips.items():
        if np.median(nearest(mended)) < typical / 10:
            raise DataError(f"{problem}: {cause} in one of the tables.")
    if km.min() > FAR or typical > 3 * FAR:
        at_zero = any(not (one.x.any() or one.y.any()) for one in (houses, sites))
        detail = ", and one table has only (0, 0)" if at_zero else ""
        warn(Caution(f"{problem}{detail}.", "Check the coordinates."), DataWarning)
