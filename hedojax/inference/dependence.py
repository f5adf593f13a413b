"""Which rows' errors may be correlated: the ``vcov`` argument, read and applied."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from hedojax.data.formula.parse import parse_groups, quote
from hedojax.data.labels import Labels, combine, is_nested
from hedojax.data.sample import Sample
from hedojax.errors import (
    Caution,
    DataError,
    InferenceWarning,
    OptionError,
    argument,
    check_option,
    warn,
)
from hedojax.inference.conley import Window
from hedojax.inference.score_groups import ScoreGroups, summed_meat
from hedojax.inference.scores import Scores
from hedojax.refusals import refuse

FEW_CLUSTERS = 20
_WIDE = 0.25  # of all pairs; the variance is too small by about their share
_NARROW = 0.1  # of the places have a neighbour

# What a user passes as ``vcov``.
VcovOption: TypeAlias = str | Mapping[str, object]

# What she passes as ``cluster``: "tract", "tract+year", or a list of one or two columns.
ClusterOption: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Vcov:
    """A parsed ``vcov``: "iid", "hetero", "cluster" with the columns of each way, or "conley"."""

    kind: str
    ways: tuple[tuple[str, ...], ...] = ()
    window: Window | None = None

    @classmethod
    def parse(
        cls, vcov: VcovOption | None, cluster: ClusterOption = None, table: Container[str] = ()
    ) -> "Vcov":
        """Check the user's arguments. ``cluster`` takes the place of a ``vcov`` left as it is.

        The ``table`` settles whether a name such as "ZIP+4" is one column.
        """
        if cluster is not None:
            clustered = cls._clustered(cluster, table)
            if (
                vcov not in (None, "hetero", "cluster")
                and cls.parse(vcov, None, table) != clustered
            ):
                raise OptionError(
                    f"{argument('cluster', cluster)} and {argument('vcov', vcov)} conflict. Give "
                    "one."
                )
            return clustered
        if isinstance(vcov, str):
            vcov = "hetero" if vcov in ("HC1", "robust") else vcov
            if vcov.upper().startswith(("CRV", "CLUSTER", "~")):
                raise OptionError(f"To cluster, name the column: {argument('cluster', 'tract')}.")
            if vcov.upper().startswith("HC"):
                raise OptionError(f"{argument('vcov', vcov)} is not supported. 'hetero' is HC1.")
            check_option("vcov", vcov, ["iid", "hetero"])
            return cls(vcov)
        if isinstance(vcov, Mapping) and list(vcov) == ["CRV1"]:
            return cls._clustered(vcov["CRV1"], table)
        if isinstance(vcov, Mapping) and list(vcov) == ["conley"]:
            return cls("conley", window=Window.parse(vcov["conley"]))
        raise OptionError(
            f"{argument('vcov', vcov)} is not supported. Choose from 'iid', 'hetero', {{'CRV1': "
            "'tract'}, {'CRV1': 'tract+year'} and {'conley': {'lat': 'lat', 'lon': 'lon', "
            "'cutoff': 2}}."
        )

    @classmethod
    def _clustered(cls, given: object, table: Container[str]) -> "Vcov":
        if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
            given = "+".join(name if "^" in name else quote(name) for name in given)
        if not isinstance(given, str) or not given:
            raise OptionError(
                "Clusters are named by their column, as in 'tract' or ['tract', 'year'], and not "
                f"given as {type(given).__name__}. Put them in the table."
            )
        ways = parse_groups(given.removeprefix("~"), table)
        if len(ways) > 2:
            raise OptionError(
                f"Clustering in {len(ways)} ways is not supported. Choose one or two."
            )
        return cls("cluster", ways)

    @property
    def columns(self) -> list[str]:
        """Those that it names: clusters or coordinates."""
        return list(self.window.columns) if self.window else [n for way in self.ways for n in way]

    @property
    def may_be_indefinite(self) -> bool:
        """Whether its covariance matrices are more than sums of squares."""
        return bool(self.window) or len(self.ways) > 1

    def __str__(self) -> str:
        if self.window:
            return str(self.window)
        if self.kind == "cluster":
            return "clustered by " + " and ".join("^".join(way) for way in self.ways)
        return {"iid": "iid", "hetero": "heteroskedasticity-robust"}[self.kind]

    def drop_unlocated(self, sample: Sample) -> None:
        """Leave out rows at (0, 0), which a Conley window would take as each other's neighbours."""
        if self.window and all(name in sample for name in self.columns):
            self.window.drop_failed_geocodes(sample)

    def read(self, sample: Sample, counts: np.ndarray | None = None) -> "Dependence":
        """Look the columns up. Call it last: rows that are already dropped may lack them."""
        if self.window:
            return Dependence(self, counts=counts, places=self.window.read(sample))
        for name in self.columns:
            if (missing := sample.keep & (sample.labels(name, drop=False).codes < 0)).any():
                raise DataError(
                    f"The cluster column {name!r} is missing in {sample.examples(missing)} of the "
                    f"{sample.role}. Fill it in, or remove those rows."
                )
        ways = [combine([sample.labels(name, drop=False) for name in way]) for way in self.ways]
        return Dependence(self, tuple(ways), counts)


@dataclass(frozen=True)
class Dependence:
    """A `Vcov` on particular rows of one table.

    Attributes:
        clusters: each row's cluster, in each way of clustering.
        counts: frequency weights, if there are any.
        places: each row's coordinates in km, for Conley errors.
    """

    vcov: Vcov
    clusters: tuple[Labels, ...] = ()
    counts: np.ndarray | None = None
    places: np.ndarray | None = None

    @property
    def independent(self) -> bool:
        return not self.vcov.columns

    def __getitem__(self, rows: np.ndarray) -> "Dependence":
        clusters = []
        for way in self.clusters:
            codes, found = way.in_order_of(rows)
            clusters.append(Labels(codes, way.levels[found]))
        counts = None if self.counts is None else self.counts[rows]
        places = None if self.places is None else self.places[rows]
        return Dependence(self.vcov, tuple(clusters), counts, places)

    def stack(self, other: "Dependence") -> "Dependence":
        """These rows followed by another table's, with the clusters that they share matched."""
        if self.places is not None and other.places is not None:
            return Dependence(self.vcov, places=np.concatenate([self.places, other.places]))
        clusters = []
        for own, theirs in zip(self.clusters, other.clusters, strict=True):
            shared = theirs.recode(own.levels)
            codes = np.where(shared >= 0, shared, len(own.levels) + theirs.codes)
            size = len(own.levels) + len(theirs.levels)
            clusters.append(Labels(np.append(own.codes, codes), pd.RangeIndex(size)))
        return Dependence(self.vcov, tuple(clusters))

    def cluster_count(self) -> int | None:
        """The number of clusters, in the way that has fewest; None if there is no clustering."""
        return min(self._cluster_counts(), default=None)

    def degrees_of_freedom(self) -> int | None:
        """For Student's t: the clusters less one. None, for the normal, if there are none."""
        clusters = self.cluster_count()
        return None if clusters is None else clusters - 1

    def require_clusters(self, where: str = "") -> None:
        """Refuse to cluster on a column that has one value in these rows."""
        for way, count in zip(self.vcov.ways, self._cluster_counts(), strict=True):
            if count < 2:
                raise DataError(
                    f"{'^'.join(way)!r} has only one cluster{where}, so clustered errors do not "
                    "exist. Cluster on a column that varies there, or use "
                    f"{argument('vcov', 'hetero')}."
                )

    def can_reject(self, restrictions: int) -> bool:
        """Whether Hansen's J could, at 5%. It never exceeds the number of clusters."""
        return bool(special.chdtri(restrictions, 0.05) < (self.cluster_count() or np.inf))

    def effective_clusters(self, leverage: np.ndarray) -> np.ndarray:
        """For each column, how many equal clusters are as concentrated as it; NaN if it is zero."""
        total = leverage.sum(axis=0)
        shares = Scores.dense(leverage / np.where(total > 0, total, 1))
        return 1 / np.where(total > 0, np.diag(self.meat(shares)), np.nan)

    def check_enough(self) -> None:
        """Warn of few clusters or an empty Conley window, and refuse one that holds too much."""
        warn_if_few_clusters(self.vcov, self.cluster_count())
        if (finding := self.fault_of_window()) and finding.kind:
            refuse(finding, InferenceWarning)
        elif finding:
            warn(finding, InferenceWarning)

    def window_is_wide(self) -> bool:
        """Whether a Conley window holds so many of the pairs that the errors collapse."""
        window = self.vcov.window
        return bool(window and self.places is not None and window.pairs(self.places) > _WIDE)

    def fault_of_window(self, where: str = "") -> Caution | None:
        """Return what is wrong with a Conley window that holds too much, or nothing."""
        window = self.vcov.window
        if window is None or self.places is None:
            return None
        start = f"The Conley window of {window.cutoff:g} km"
        in_km = "the cutoff is" if window.degrees else "the cutoff and the coordinates are"
        units = f"Check that {in_km} in km."
        if self.window_is_wide():
            share = window.pairs(self.places)
            cause = (
                f"{start} holds {share:.0%} of all pairs of rows{where}, so it gives no usable "
                "errors."
            )
            return Caution(cause, f"Use a shorter one. {units}", "wide_window", share=share)
        if window.neighboured(self.places) < _NARROW:
            cause = (
                f"{start} holds almost no neighbours{where}, so the errors allow for no "
                "correlation between places."
            )
            return Caution(cause, units)
        return None

    def _cluster_counts(self) -> list[int]:
        return [int(np.count_nonzero(np.bincount(way.codes))) for way in self.clusters]

    def nests(self, codes: np.ndarray) -> bool:
        """Whether every group of rows lies within one cluster, in some way of clustering."""
        return any(is_nested(codes, way.codes) for way in self.clusters)

    def score_groups(self, rows: int) -> list[ScoreGroups]:
        """Those that count each pair of rows that may be correlated, once."""
        if self.vcov.window and self.places is not None:
            return [ScoreGroups(None, rows, neighbours=partial(self.vcov.window.meat, self.places))]
        if self.independent:
            return [ScoreGroups(None, rows, None if self.counts is None else self.counts**-0.5)]
        ways = [ScoreGroups(way.codes, len(way.levels)) for way in self.clusters]
        if len(ways) == 1:
            return ways
        cells = combine(self.clusters)  # pairs that share both clusters would be counted twice
        return [*ways, ScoreGroups(cells.codes, len(cells.levels), sign=-1)]

    def meat(self, scores: Scores) -> np.ndarray:
        """Σ sᵢsⱼ′ over all pairs of rows that may be correlated."""
        return summed_meat(self.score_groups(len(scores)), scores)


def warn_if_few_clusters(vcov: Vcov, count: int | None, where: str = "") -> None:
    if count is not None and count < FEW_CLUSTERS:
        warn(
            f"Errors are {vcov}, with only {count} clusters{where}. With fewer than "
            f"{FEW_CLUSTERS} they tend to be too small.",
            InferenceWarning,
        )


def repaired(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix itself or, if it has negative eigenvalues, one in which they change sign.

    Two ways of clustering and a uniform window can give such a matrix. Setting them to zero would
    claim that some combination is known exactly. It is scaled first, so that units do not matter.
    """
    known = np.flatnonzero(np.nan_to_num(np.diag(covariance)))
    scale = np.outer(*[np.abs(covariance[known, known]) ** 0.5] * 2)
    values, vectors = np.linalg.eigh(covariance[np.ix_(known, known)] / scale)
    if not (values < -1e-9).any():
        return covariance
    mended = covariance.copy()
    mended[np.ix_(known, known)] = (vectors * np.abs(values)) @ vectors.T * scale
    return mended


def standard_errors(variance: np.ndarray) -> np.ndarray:
    """Return square roots. A negative variance changes sign, as in `repaired`."""
    return np.sqrt(np.abs(variance))
