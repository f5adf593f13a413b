"""What every first stage offers the second."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.data.files.table import Table
from hedojax.data.sample import Sample
from hedojax.errors import DataError, ExtrapolationWarning, OptionError, _check_option, _warn
from hedojax.inference.dependence import standard_errors

OUTSIDE = "an amenity level outside the range of sales"
THIN = "too few sales near their amenity level"


@dataclass
class ImplicitPrices:
    """P′ and P″ for every row of a sample, in money per year. Rows not in use hold NaN.

    Attributes:
        z, gradient: (rows × amenities).
        curvature: (rows × amenities × amenities).
        market: each row's position in ``markets``.
        flags: masks of rows whose values deserve doubt, by reason.
        pieces: how an estimated first stage priced the rows, for errors and resampling.
    """

    z: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    market: np.ndarray
    markets: pd.Index
    flags: dict[str, np.ndarray] = field(default_factory=dict)
    pieces: list[Any] = field(default_factory=list)


class FirstStage(ABC):
    """A price function. `fit_prices` and `known_prices` make one.

    Attributes:
        amenities: the columns that it is a function of.
        market: the column that names each row's market, if there are several.
    """

    amenities: tuple[str, ...]
    market: str | None
    annualize: float | None = None
    _one_function = True  # whether rows in one market are known to face the same gradient
    _warn_outside = False  # whether the shape is too flexible to extrapolate

    @abstractmethod
    def _price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        """Price the sample's rows, dropping those that cannot be priced."""

    @abstractmethod
    def _describe(self) -> str:
        """One line for a summary."""

    def _columns_priced(self) -> tuple[str, ...]:
        if not self.amenities:
            raise OptionError("Pass amenity= to known_prices, to name the function's argument.")
        return self.amenities

    def _amenity_number(self, amenity: str | None) -> int:
        """The position of the amenity that the user picked; by default the first."""
        _check_option("amenity", self.amenities[0] if amenity is None else amenity, self.amenities)
        return 0 if amenity is None else self.amenities.index(amenity)

    def _gradient_along(self, house: pd.DataFrame, amenity: str, grid: np.ndarray) -> np.ndarray:
        """One house's gradient as its amenity runs along ``grid``, for figures."""
        sample = Sample(house.iloc[[0] * len(grid)], "houses").moved(amenity, grid)
        names = self.amenities or (amenity,)
        gradient = self._price(sample, names).gradient[:, names.index(amenity)]
        return np.where(sample.keep, gradient, np.nan)

    def _covariance(self, implicit: ImplicitPrices, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Sampling covariance (pairs × amenities) of the gradients of rows ``a`` and ``b``."""
        return np.zeros((len(a), implicit.gradient.shape[1]))

    def _cautions(self, sample: Sample) -> list[str]:
        """What could bias comparisons of these rows' gradients over time."""
        return []

    def _report_flags(self, sample: Sample, implicit: ImplicitPrices) -> dict[str, int]:
        """Count the doubtful rows still in use, and warn where that matters."""
        counts = {}
        for reason, rows in implicit.flags.items():
            if count := int(np.count_nonzero(rows & sample.keep)):
                counts[reason] = count
                if self._warn_outside:
                    _warn(
                        f"{count:,} {sample.role} have {reason} "
                        f"({sample.examples(rows & sample.keep)}). Their gradients are unreliable; "
                        "gradient(data, status=True) marks them.",
                        ExtrapolationWarning,
                    )
        return counts

    @float64
    def gradient(self, data: Table, *, se: bool = True, status: bool = False) -> pd.DataFrame:
        """The implicit price of the amenity at each row of ``data``.

        Args:
            data: houses, with the amenity, the market and whatever ``at=`` needs.
            se: include the gradient's pointwise standard error.
            status: include a column that holds "ok", or why a row is NaN or doubtful.

        Returns:
            A frame on ``data``'s index: ``gradient`` (P′, money per year and unit of the amenity),
            ``curvature`` (P″) and ``se``. With several amenities the columns are
            ``gradient[crime]``, ``curvature[crime,ozone]`` and so on. A row that cannot be priced
            is NaN, with a warning that says why.
        """
        names = self._columns_priced()
        sample = Sample(data, "houses")
        implicit = self._price(sample, names)
        sample.warn_of_dropped()
        self._report_flags(sample, implicit)
        tags = [f"[{name}]" if len(names) > 1 else "" for name in names]
        columns = {f"gradient{tag}": implicit.gradient[:, i] for i, tag in enumerate(tags)}
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            tag = f"[{names[i]},{names[j]}]" if len(names) > 1 else ""
            columns[f"curvature{tag}"] = implicit.curvature[:, i, j]
        if se:
            rows, errors = np.flatnonzero(sample.keep), np.zeros_like(implicit.gradient)
            errors[rows] = standard_errors(self._covariance(implicit, rows, rows))
            columns |= {f"se{tag}": errors[:, i] for i, tag in enumerate(tags)}
        columns = {name: np.where(sample.keep, values, np.nan) for name, values in columns.items()}
        if status:
            columns["status"] = sample.reasons()
            for reason, rows in implicit.flags.items():
                columns["status"][rows & sample.keep] = reason
        return pd.DataFrame(columns, index=sample.frame.index)


def find_markets(sample: Sample, column: str | None, known: pd.Index) -> np.ndarray:
    """Each row's position among the ``known`` markets, which must include hers."""
    if column is None:
        return np.zeros(len(sample), np.int32)
    codes = sample.labels(column).recode(known)
    if (lost := sample.keep & (codes < 0)).any():
        missing = pd.unique(sample.column(column)[lost]).tolist()
        raise DataError(
            f"There is no price function for {column} {', '.join(map(str, missing[:5]))} "
            f"({lost.sum():,} {sample.role}: {sample.examples(lost)}). The first stage has "
            f"{', '.join(map(str, known[:12]))}{', …' * (len(known) > 12)}. Add sales from those "
            f"markets, or leave their {sample.role} out."
        )
    return codes


def as_names(value: Any, argument: str) -> tuple[str, ...]:
    """One column name, or several."""
    names = (
        (value,)
        if isinstance(value, str)
        else tuple(value)
        if isinstance(value, list | tuple)
        else ()
    )
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise OptionError(
            f"{argument}={value!r} must be a column name, or a list of distinct ones."
        )
    return names


def check_first_stage(prices: Any) -> None:
    if not isinstance(prices, FirstStage):
        raise OptionError(
            "prices must come from fit_prices, fit_repeat_sales or known_prices; it is a "
            f"{type(prices).__name__}."
        )


def check_annualize(annualize: Any) -> float:
    if not isinstance(annualize, int | float | np.number) or not 0 < annualize < np.inf:
        raise OptionError(
            f"annualize={annualize!r} must be a positive number; 0.05 turns a sale price into a "
            "yearly rent of 5%."
        )
    return float(annualize)
