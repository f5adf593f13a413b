"""The nearest point on lines and polygons. shapely finds it, on a flat map of each region."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from hedojax.data.geography import azimuthal, wrapped
from hedojax.data.labels import rows_by_code
from hedojax.data.locations import Coordinates, Locations, km_in
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.runtime.parallel import concurrently

if TYPE_CHECKING:
    from pyproj import CRS

_POLYGON = 2  # its dimension
_REGION = 400  # km across: its own map then ranks distances to within 0.1%
_LONGEST_KM = 0.5  # an edge this short is straight on every map, to about a centimetre
_LONGEST_DEGREES = 0.01
_ROWS = 2**16
_LEAVES = 4  # in a node of the tree; shapely's default of 10 takes half as long again


class Foot(NamedTuple):
    """For each sale, the nearest ``edge``, and the ``share`` of the way along it."""

    edge: np.ndarray
    share: np.ndarray


@dataclass(frozen=True)
class Edges:
    """Straight pieces in order along each line. A point is one with no length."""

    start: Locations
    end: Locations
    owner: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, owner: np.ndarray, degrees: bool) -> "Edges":
        """Of points, lines and rings, with an ``owner`` each."""
        vertices, line = shapely.get_coordinates(lines, return_index=True)
        is_point = np.bincount(line)[line] == 1
        first = np.flatnonzero(np.append(line[:-1] == line[1:], False) | is_point)
        corners = Locations(vertices[:, 0], vertices[:, 1], degrees)
        return cls(corners.at(first), corners.at(first + ~is_point[first]), owner[line[first]])

    def corners(self) -> Locations:
        """The starts, and then the ends."""
        x = np.append(self.start.x, self.end.x)
        return Locations(x, np.append(self.start.y, self.end.y), self.start.degrees)

    def first_of_each(self, owners: int) -> Locations:
        """One corner for each owner. One that has no edge gets another's."""
        first = np.searchsorted(self.owner, np.arange(owners))
        return self.start.at(np.minimum(first, len(self.owner) - 1))

    def nearest(self, sales: Locations) -> Foot:
        found = Foot(np.zeros(len(sales.x), int), np.zeros(len(sales.x)))
        for rows, points, candidates, ends in self._flat_maps(sales):
            edge, found.share[rows] = _nearest_on_map(points, shapely.linestrings(ends))
            found.edge[rows] = candidates[edge]
        return found

    def at(self, foot: Foot) -> Locations:
        """Where those points are."""
        start = self.start.at(foot.edge)
        east, north = start.step_to(self.end.at(foot.edge)).T
        return Locations(start.x + foot.share * east, start.y + foot.share * north, start.degrees)

    def on_the_left(self, sales: Locations, foot: Foot) -> np.ndarray:
        """Mask of the sales to the left of their nearest line, as it is drawn."""
        step = _to_scale(self.start, self.end)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        along = step / np.where(length > 0, length, 1)
        corners = self.corners()
        x = corners.x % 360 if corners.degrees else corners.x
        nodes = pd.factorize(x.round(9) + 1j * corners.y.round(9))[0].reshape(2, -1)
        self._require_one_direction(nodes, np.abs(along).sum(axis=1) > 0)
        # Beyond a sharp corner its two edges disagree. Their mean direction is right.
        through = np.zeros((nodes.max() + 1, 2))
        np.add.at(through, nodes.ravel(), np.tile(along, (2, 1)))
        direction = along[foot.edge]
        for end, at_corner in enumerate([foot.share < 1e-9, foot.share > 1 - 1e-9]):
            direction[at_corner] = through[nodes[end, foot.edge[at_corner]]]
        away = _to_scale(self.at(foot), sales)
        return direction[:, 0] * away[:, 1] > direction[:, 1] * away[:, 0]

    def stretch(self, foot: Foot, km: float) -> np.ndarray:
        """A number for each piece, once every line is cut into equal ones of about ``km``."""
        length = self.start.km_to(self.end)
        whole = np.bincount(self.owner, length)
        before = np.cumsum(length) - length - (np.cumsum(whole) - whole)[self.owner]
        pieces = np.maximum(np.round(whole / km), 1).astype(int)
        line = self.owner[foot.edge]
        share = (before[foot.edge] + foot.share * length[foot.edge]) / whole[line]
        piece = np.clip((share * pieces[line]).astype(int), 0, pieces[line] - 1)
        return (np.cumsum(pieces) - pieces)[line] + piece

    def _flat_maps(self, sales: Locations) -> Iterator[tuple[np.ndarray, ...]]:
        """Some sales and their points; and the edges that could be nearest, with their ends."""
        points = sales.positions()
        start, end = self.start.positions(), self.end.positions()
        if not sales.degrees:
            yield np.arange(len(points)), points, np.arange(len(start)), np.stack([start, end], 1)
            return
        tree = KDTree(start)
        longest = np.linalg.norm(end - start, axis=1).max()
        cubes = pd.factorize(np.floor(points / _REGION) @ [1e4, 1e2, 1])[0]
        for rows in rows_by_code(cubes, np.ones(len(cubes), bool)):
            centre = points[rows].mean(axis=0)
            radius = np.linalg.norm(points[rows] - centre, axis=1).max()
            reach = 1.001 * (tree.query(centre)[0] + 2 * radius + longest)
            near = np.sort(tree.query_ball_point(centre, reach + 1e-6))
            ends = np.stack([azimuthal(one[near], centre) for one in (start, end)], 1)
            yield rows, azimuthal(points[rows], centre), near, ends

    def _require_one_direction(self, nodes: np.ndarray, has_length: np.ndarray) -> None:
        leaving, arriving = (np.bincount(one[has_length], None, nodes.max() + 1) for one in nodes)
        clash = np.flatnonzero((leaving + arriving == 2) & (leaving != 1))
        if clash.size:
            corner = self.corners().at(np.flatnonzero(nodes.ravel() == clash[0])[:1])
            raise DataError(
                f"Two lines that meet at ({corner.x[0]:g}, {corner.y[0]:g}) are drawn in opposite "
                "directions, so the boundary has no one left side. Reverse one, or join them with "
                "shapely.line_merge."
            )


@dataclass(frozen=True)
class Outlines:
    """The places' single points, lines and polygons, in the coordinates of `Locations`.

    Attributes:
        owner: each of the ``parts``' row among the places.
        lines: the same, with each polygon as its rings.
    """

    parts: np.ndarray
    owner: np.ndarray
    lines: np.ndarray
    edges: Edges

    @classmethod
    def read(
        cls, shapes: np.ndarray, crs: "CRS | None", coordinates: Coordinates, sample: Sample
    ) -> "Outlines":
        """One shape for each row of the ``sample``. Rows that have none are dropped."""
        sample.drop(~np.isfinite(shapely.bounds(shapes)).all(axis=1), "no geometry")
        parts, owner = _single_parts(np.where(sample.keep, shapes, np.array(None)))
        parts = _converted(parts, crs, coordinates)
        is_polygon = shapely.get_dimensions(parts) == _POLYGON
        rings, polygon = shapely.get_rings(parts, return_index=True)
        lines = np.append(parts[~is_polygon], rings)
        edges = Edges.of(lines, np.append(owner[~is_polygon], owner[polygon]), coordinates.degrees)
        return cls(parts, owner, lines, edges)

    @property
    def dimensions(self) -> np.ndarray:
        """Each part's: 0 for a point, 1 for a line and 2 for a polygon."""
        return shapely.get_dimensions(self.parts)

    def containing(self, sales: Locations) -> np.ndarray:
        """For each sale, the row of a polygon that holds it, or −1."""
        found = np.full(len(sales.x), -1)
        polygons = np.flatnonzero(self.dimensions == _POLYGON)
        if not polygons.size:
            return found
        shapes = self.parts[polygons]
        shapely.prepare(shapes)
        tree = shapely.STRtree(shapes)
        west, _, east, _ = shapely.total_bounds(shapes)
        turns = [wrapped(sales.x) + turn for turn in (0, 360, -360)] if sales.degrees else [sales.x]
        for x in turns:
            possible = np.flatnonzero((west <= x) & (x <= east))
            for rows in np.array_split(possible, len(possible) // _ROWS + 1):
                sale, shape = tree.query(shapely.points(x[rows], sales.y[rows]))
                sale = rows[sale]
                inside = shapely.intersects_xy(shapes[shape], x[sale], sales.y[sale])
                found[sale[inside]] = self.owner[polygons[shape[inside]]]
        return found

    def borders(self) -> Edges:
        """From junction to junction. One that two polygons share is there once."""
        lines = shapely.get_parts(shapely.line_merge(shapely.union_all(self.lines, grid_size=1e-8)))
        return Edges.of(lines, np.arange(len(lines)), self.edges.start.degrees)


def _single_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Collections can hold collections. Returns each part's position in ``shapes`` too."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        owner = owner[whole]
    filled = ~shapely.is_empty(parts)
    return shapely.force_2d(parts[filled]), owner[filled]


def _converted(parts: np.ndarray, crs: "CRS | None", coordinates: Coordinates) -> np.ndarray:
    """An edge is straight in the shape's own coordinates, so long ones are cut up first."""

    def convert(vertices: np.ndarray) -> np.ndarray:
        x, y, _ = coordinates.of_shapes(vertices[:, 0], vertices[:, 1], crs)
        return np.column_stack([x, y])

    converted = shapely.transform(parts, convert)  # which refuses absurd ones, before they are cut
    if not coordinates.degrees:
        return converted
    system = crs or coordinates.crs
    if system is None or system.is_geographic:
        return shapely.segmentize(_unwrapped(converted), _LONGEST_DEGREES)
    short = shapely.segmentize(parts, _LONGEST_KM / km_in(system))
    return _unwrapped(shapely.transform(short, convert))


def _unwrapped(parts: np.ndarray) -> np.ndarray:
    """Those that cross the date line get longitudes from 0 to 360, so that no edge jumps."""
    vertices, part = shapely.get_coordinates(parts, return_index=True)
    jump = np.abs(np.diff(vertices[:, 0]))
    crosses = np.isin(part, part[1:][(part[1:] == part[:-1]) & (jump > 180) & (jump < 360)])
    vertices[crosses, 0] %= 360
    return shapely.set_coordinates(parts.copy(), vertices)


def _nearest_on_map(points: np.ndarray, edges: np.ndarray) -> Foot:
    tree = shapely.STRtree(edges, _LEAVES)

    def search(some: np.ndarray) -> Foot:
        shapes = shapely.points(some)
        edge = tree.query_nearest(shapes, all_matches=False)[1]
        with np.errstate(invalid="ignore"):  # a point has no length to take a share of
            share = shapely.line_locate_point(edges[edge], shapes, normalized=True)
        return Foot(edge, np.nan_to_num(share))

    found = concurrently(search, np.array_split(points, len(points) // _ROWS + 1))
    return Foot(*map(np.concatenate, zip(*found, strict=True)))


def _to_scale(first: Locations, second: Locations) -> np.ndarray:
    """The step between them, with east and north in the same unit."""
    step = first.step_to(second)
    if first.degrees:
        step[:, 0] *= np.cos(np.radians(first.y))
    return step
