"""Shapes as files really have them: invalid, in overlapping parts, or with borders traced twice.

shapely does the geometry. Tolerances are in the shapes' own coordinates.
"""

import numpy as np
import pandas as pd
import shapely

POLYGON = 2  # its dimension


def single_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the single points, lines and polygons, and each one's position in ``shapes``."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        owner = owner[whole]
    filled = ~shapely.is_empty(parts)
    return shapely.force_2d(parts[filled]), owner[filled]


def valid_parts(parts: np.ndarray, collapsed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return them repaired, as `single_parts` does.

    A line with no length becomes a point, and a polygon's spike a line. Those are kept only if
    ``collapsed`` shapes are wanted and nothing else is left of the part.
    """
    repaired, whole = single_parts(shapely.make_valid(parts))
    intact = shapely.get_dimensions(repaired) == shapely.get_dimensions(parts)[whole]
    kept = intact | ((collapsed or not intact.any()) & ~np.isin(whole, whole[intact]))
    return repaired[kept], whole[kept]


def without_seams(
    polygons: np.ndarray, owner: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the polygons of each ``owner``, and fill slivers. Return the parts and owners."""
    merged = []
    each = pd.Series(owner).groupby(owner).indices
    for own in each.values():
        shape = polygons[own[0]]
        if len(own) > 1 or shapely.get_num_interior_rings(shape):
            shape = shapely.union_all(polygons[own])
            grown = shapely.buffer(shape, tolerance, join_style="mitre")
            closed = shapely.buffer(grown, -tolerance, join_style="mitre")
            # Closing also rounds off coordinates, so it is used only where it removes an edge.
            shape = closed if shape.length - closed.length > 10 * tolerance else shape
        merged.append(shape)
    parts, position = single_parts(np.array(merged, object))
    return parts, np.array(list(each))[position]


def borders(lines: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the ``lines`` from junction to junction. Two that run together are there once."""
    lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))
    strips = shapely.buffer(lines, tolerance, quad_segs=2)
    first, second = shapely.STRtree(strips).query(lines, predicate="intersects")
    earlier = first < second
    near = shapely.intersection(lines[first[earlier]], strips[second[earlier]])
    exact = shapely.intersection(lines[first[earlier]], lines[second[earlier]])
    shared = np.where(shapely.length(near) - shapely.length(exact) < 3 * tolerance, exact, near)
    shared = _each_once(shared, tolerance)
    alone = lines.copy()
    for line, strip in zip(first[first != second], second[first != second], strict=True):
        alone[line] = shapely.difference(alone[line], strips[strip])
    found = shapely.get_parts(shapely.line_merge(np.append(shared, alone)))
    # Lines that only cross or touch share a stub, which is no border.
    long = shapely.length(found) > 4 * tolerance
    return found[long] if long.any() else lines


def _each_once(shared: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the stretches without what earlier ones have, as where three lines run together."""
    strips = shapely.buffer(shared, tolerance, quad_segs=2)
    later, earlier = shapely.STRtree(strips).query(shared, predicate="intersects")
    for line, strip in zip(later[later > earlier], earlier[later > earlier], strict=True):
        if shapely.intersection(shared[line], strips[strip]).length > 4 * tolerance:
            shared[line] = shapely.difference(shared[line], strips[strip])
    return shared
