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
from hedojax.prepare import _repair
from hedojax.prepare._repair import POLYGON
from hedojax.runtime.parallel import concurrently

if TYPE_CHECKING:
    from pyproj import CRS

_REGION = 400  # km across: its own map then ranks distances to within 0.1%
_LONGEST_KM = 0.5  # an edge this short is straight on every map, to about a centimetre
_LONGEST_DEGREES = 0.01
_SEAM_KM = 0.001  # half the width of a sliver inside a zone
_APART_KM = 0.03  # lines nearer than this are one border, traced twice or with a street between
_KM_IN_A_DEGREE = 111.2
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
    line: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, owner: np.ndarray, degrees: bool) -> "Edges":
        """Of points, lines and rings, with an ``owner`` each."""
        vertices, line = shapely.get_coordinates(lines, return_index=True)
        is_point = np.bincount(line)[line] == 1
        first = np.flatnonzero(np.append(line[:-1] == line[1:], False) | is_point)
        corners = Locations(vertices[:, 0], vertices[:, 1], degrees)
        last = first + ~is_point[first]
        return cls(corners.at(first), corners.at(last), owner[line[first]], line[first])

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
        self._require_one_direction(nodes, along)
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

    def _require_one_direction(self, nodes: np.ndarray, along: np.ndarray) -> None:
        """Raise if two lines meet, or nearly do, head to head; or one runs back along another."""
        has_length = np.tile(np.abs(along).sum(axis=1) > 0, 2)
        counts = [np.bincount(one[has_length[: len(one)]], None, nodes.max() + 1) for one in nodes]
        is_loose = (counts[0] != counts[1]) & (counts[0] + counts[1] <= 2)
        ends = np.flatnonzero(has_length & is_loose[nodes.ravel()])
        if len(ends) < 2:
            return
        positions = self.corners().at(ends).positions()
        size = np.linalg.norm(np.ptp(self.corners().positions(), axis=0))
        gaps, nearest = KDTree(positions).query(positions, 3)
        other = np.where(nearest[:, 0] == np.arange(len(ends)), nearest[:, 1], nearest[:, 0])
        heading = along[ends % len(along)]
        cosine = (heading * heading[other]).sum(axis=1)
        is_start = ends < len(along)
        # Lines that point at each other are one boundary, even across a wide gap.
        reach = np.maximum(_APART_KM, size / np.where(cosine < -0.9, 5, 50))
        # Where three meet, there is a junction and no way to tell.
        meet = (gaps[:, 1] < reach) & (gaps[:, 2] > gaps[:, 1] + _APART_KM)
        opposed = (cosine < 0.9) | ((gaps[:, 1] == 0) & (cosine < 1 - 1e-9))
        # The two ends of one line may lie close, as round a bay.
        apart = self.line[ends % len(along)] != self.line[ends[other] % len(along)]
        head_on = meet & opposed & apart & (is_start == is_start[other])
        if (clash := ends[head_on | self._lie_on_opposed(ends, along)]).size:
            corner = self.corners().at(clash[:1])
            raise DataError(
                f"Two lines that meet at ({corner.x[0]:g}, {corner.y[0]:g}) are drawn in opposite "
                "directions, so the boundary has no one left side. Reverse one with "
                "shapely.reverse, or give the zones as polygons."
            )

    def _lie_on_opposed(self, ends: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return a mask of those corners that lie on another line, which runs the other way."""
        corners = self.corners()
        vertices = np.column_stack([corners.x, corners.y])
        edges = shapely.linestrings(np.stack(np.split(vertices, 2), axis=1))
        within = _APART_KM / _km_in_a_unit(corners.degrees)
        end, near = shapely.STRtree(edges).query(shapely.points(vertices[ends]), "dwithin", within)
        own = ends[end] % len(along)
        opposed = (along[own] * along[near]).sum(axis=1) < -0.99
        return np.isin(np.arange(len(ends)), end[opposed & (self.line[own] != self.line[near])])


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
        cls,
        shapes: np.ndarray,
        crs: "CRS | None",
        coordinates: Coordinates,
        sample: Sample,
        zones: np.ndarray | None,
    ) -> "Outlines":
        """Read one shape for each row of the ``sample``. Rows that have none are dropped.

        For a boundary, ``zones`` has the row that each one's polygons are merged into.
        """
        vertices, row = shapely.get_coordinates(shapes, return_index=True)
        whole_rows = np.setdiff1d(row, row[~np.isfinite(vertices).all(axis=1)])
        sample.drop(~np.isin(np.arange(len(shapes)), whole_rows), "no geometry")
        parts, owner = _repair.single_parts(np.where(sample.keep, shapes, np.array(None)))
        parts, whole = _converted(parts, crs, coordinates, collapsed=zones is None)
        owner = owner[whole]
        if zones is not None and (shapely.get_dimensions(parts) == POLYGON).all():
            seam = _SEAM_KM / _km_in_a_unit(coordinates.degrees)
            parts, owner = _repair.without_seams(parts, zones[owner], seam)
        is_polygon = shapely.get_dimensions(parts) == POLYGON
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
        polygons = np.flatnonzero(self.dimensions == POLYGON)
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

    def borders(self, segment: float) -> Edges:
        """Return them from junction to junction, to be cut into stretches of ``segment`` km."""
        degrees = self.edges.start.degrees
        lines = _repair.borders(self.lines, min(_APART_KM, segment / 8) / _km_in_a_unit(degrees))
        return Edges.of(lines, np.arange(len(lines)), degrees)


def _km_in_a_unit(degrees: bool) -> float:
    return _KM_IN_A_DEGREE if degrees else 1.0


def _converted(
    parts: np.ndarray, crs: "CRS | None", coordinates: Coordinates, collapsed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return them as `valid_parts` does, in the coordinates of `Locations`.

    An edge is straight in the shape's own coordinates, so long ones are cut up first. Cutting loses
    pieces of a polygon that is not valid.
    """

    def convert(vertices: np.ndarray) -> np.ndarray:
        x, y, _ = coordinates.of_shapes(vertices[:, 0], vertices[:, 1], crs)
        return np.column_stack([x, y])

    converted = shapely.transform(parts, convert)  # which refuses absurd ones, before they are cut
    if not coordinates.degrees:
        return _repair.valid_parts(converted, collapsed)
    system = crs or coordinates.crs
    if system is None or system.is_geographic:
        parts, whole = _repair.valid_parts(_unwrapped(converted), collapsed)
        return shapely.segmentize(parts, _LONGEST_DEGREES), whole
    parts, whole = _repair.valid_parts(parts, collapsed)
    short = shapely.segmentize(parts, _LONGEST_KM / km_in(system))
    return _unwrapped(shapely.transform(short, convert)), whole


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
