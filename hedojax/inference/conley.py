"""Conley's spatial covariance, a block of neighbours at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.data.geography import EARTH_RADIUS, on_sphere, read_degrees
from hedojax.data.locations import Locations, drop_failed_geocodes
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError, check_option
from hedojax.inference.scores import Scores

_BLOCK = 256
_NEIGHBOURS = 4096
_PROBES = 500  # rows, to see what a window holds


@dataclass(frozen=True)
class Window:
    """Rows within ``cutoff`` km may be correlated. ``columns`` are in degrees, or else in km."""

    columns: tuple[str, str]
    degrees: bool
    cutoff: float
    kernel: str

    @classmethod
    def parse(cls, given: object) -> "Window":
        """Check what the user gave as ``vcov={"conley": given}``."""
        spellings = ({"lat", "lon", "cutoff"}, {"x", "y", "cutoff"})
        if not isinstance(given, Mapping) or set(given) - {"kernel"} not in spellings:
            raise OptionError(
                "Write vcov={'conley': {'lat': 'lat', 'lon': 'lon', 'cutoff': 2}}, with the cutoff "
                "in km; or name columns of projected km as 'x' and 'y'."
            )
        cutoff = given["cutoff"]
        kernel = given.get("kernel", "uniform")
        check_option("kernel", kernel, ["uniform", "bartlett"])
        if not isinstance(cutoff, int | float | np.number) or not 0 < cutoff < np.inf:
            raise OptionError(f"cutoff={cutoff!r} must be a positive number of km.")
        names = (given["lat"], given["lon"]) if "lat" in given else (given["x"], given["y"])
        return cls(names, "lat" in given, float(cutoff), kernel)

    def __str__(self) -> str:
        return f"Conley, {self.kernel} within {self.cutoff:g} km"

    def drop_failed_geocodes(self, sample: Sample) -> None:
        """Leave out the rows at (0, 0), if the others lie far from there."""
        first, second = map(sample.values, self.columns)
        x, y = (second, first) if self.degrees else (first, second)
        drop_failed_geocodes(sample, Locations(x, y, self.degrees))

    def read(self, sample: Sample) -> np.ndarray:
        """Each row's place, in km."""
        for name in self.columns:
            if (missing := sample.keep & ~np.isfinite(sample.values(name))).any():
                raise DataError(
                    f"The coordinate {name!r} is missing in {sample.examples(missing)} of the "
                    f"{sample.role}. Fill it in, or remove those rows."
                )
        located = sample.branch()
        self.drop_failed_geocodes(located)
        if located.dropped:
            raise DataError(
                f"The coordinates are (0, 0), as from a failed geocode, in "
                f"{sample.examples(sample.keep & ~located.keep)} of the {sample.role}. Fill them "
                "in, or remove those rows."
            )
        if self.degrees:
            places = EARTH_RADIUS * on_sphere(*read_degrees(sample, *self.columns))
        else:
            places = np.column_stack([sample.values(name) for name in self.columns])
        if np.linalg.norm(np.ptp(places[sample.keep], axis=0)) <= self.cutoff:
            raise DataError(
                f"All the {sample.role} lie within the cutoff of {self.cutoff:g} km of each other, "
                f"so Conley errors do not exist. Check the units of {' and '.join(self.columns)}."
            )
        return places

    def meat(self, places: np.ndarray, scores: Scores) -> np.ndarray:
        """Σ kernel · sᵢsⱼ′ over all pairs of rows."""
        from scipy.spatial import KDTree, distance

        spot = pd.DataFrame(places).groupby(list(range(places.shape[1])), sort=False).ngroup()
        distinct = np.empty((spot.max() + 1, places.shape[1]))
        distinct[spot] = places
        tree = KDTree(distinct, _BLOCK)
        scores = scores.totals(spot.to_numpy(), len(distinct))
        total = np.zeros((scores.width, scores.width))
        for start in range(0, len(distinct), _BLOCK):
            own = tree.indices[start : start + _BLOCK]
            centre = distinct[own].mean(axis=0)
            left = scores[own].toarray().T
            radius = np.linalg.norm(distinct[own] - centre, axis=1).max() + 1.001 * self._reach
            near = np.array(tree.query_ball_point(centre, radius, return_sorted=False))
            for at in np.array_split(near, -(-len(near) // _NEIGHBOURS)):
                weights = self._weights(distance.cdist(distinct[own], distinct[at]))
                total += left @ weights @ scores[at].toarray()
        return total

    def pairs(self, places: np.ndarray) -> float:
        """The kernel's mean over pairs of different rows, among some of them."""
        from scipy.spatial import distance

        some = places[:: len(places) // _PROBES + 1]
        return float(self._weights(distance.pdist(some)).mean()) if len(some) > 1 else 0.0

    def neighboured(self, places: np.ndarray) -> float:
        """The share of distinct places that have another within the cutoff, among some of them."""
        from scipy.spatial import KDTree

        distinct = pd.DataFrame(places).drop_duplicates().to_numpy()
        some = distinct[:: len(distinct) // _PROBES + 1]
        nearest = KDTree(distinct, balanced_tree=False).query(some, [2])[0]
        return float(np.mean(nearest <= self._reach))

    @property
    def _reach(self) -> float:
        """The cutoff as a straight line, which through a sphere is shorter."""
        if not self.degrees:
            return self.cutoff
        return 2 * EARTH_RADIUS * np.sin(min(self.cutoff / (2 * EARTH_RADIUS), np.pi / 2))

    def _weights(self, chord: np.ndarray) -> np.ndarray:
        if self.kernel == "uniform":
            return (chord <= self._reach).astype(float)
        if self.degrees:
            chord = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))
        return np.maximum(1 - chord / self.cutoff, 0)
