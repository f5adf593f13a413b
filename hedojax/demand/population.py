"""Homes to value that are not the sample. They never move an estimate."""

import numbers
from collections.abc import Sequence
from typing import cast

import numpy as np

from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.interface import ErrorKind, EstimatedCurves, Households
from hedojax.analysis.statistic import Statistic
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.data.files.table import Table
from hedojax.data.padding import pad, padded_size, side_by_side
from hedojax.data.sample import PerRow, Sample
from hedojax.data.wild import check_units, without_codes
from hedojax.demand.estimates import Estimates
from hedojax.errors import DataError, OptionError, argument
from hedojax.prices.interface import FirstStage, count_flags
from hedojax.prices.market import Cotangent

_FITTED = (
    "Not every home has a sale price, so all are valued at their fitted prices, though the fit "
    "is at the prices paid."
)


class Population(EstimatedCurves):
    """Each home's household has the curve through its own level and P′.

    The homes are given, and no sample, so a statistic's error comes from the estimates alone.
    Constructing it drops the homes that cannot be valued.
    """

    def __init__(self, estimates: Estimates, data: Table, households: PerRow | None) -> None:
        self.prices = estimates.prices
        self.amenities = estimates.amenities
        self.slope_interval = estimates.slope_interval
        self.sign = estimates.curve.sign_in_logs or 1
        self._estimates = estimates
        sample = Sample(data, "homes")
        sample.code_names(self.prices.codings)
        sample.read_as_numbers(self.prices.discrete)
        counts = _read_counts(sample, households)

        terms = estimates.terms
        reads = estimates.curve.reads
        pooled = np.zeros(len(sample), np.int32)
        factors = terms.design.factors if "attributes" in reads else terms.factors
        evaluated = terms.design.apply(sample, pooled, factors)
        inputs = terms.inputs(sample, pooled, evaluated)
        x = [one.values(evaluated) for one in terms.others] if "attributes" in reads else []
        at = estimates.at
        notes = _note_of_lost_weights(self.prices, sample, households)
        if at is None and self.prices.lacks_prices(sample):
            at = "fitted"
            notes.append(_FITTED)
        implicit = self.prices.price(sample, self.amenities, at)
        markets = implicit.markets
        named = all(name in sample for name in estimates.market_columns)
        if not self.prices.market_columns and (named or "market" in reads):
            markets = sample.groups(estimates.market_columns)
        market = pooled
        if "market" in reads:
            market = markets.recode(estimates.markets)
            sample.drop(market < 0, "a market that has no buyers in the fit")
        self._priced_markets = implicit.for_buyers(sample)
        sample.warn_of_dropped()
        check_units(sample, self.prices.columns_sold)
        count_flags(self.prices, sample, implicit, terms.design.logged)

        rows = np.flatnonzero(sample.keep)
        size = padded_size(len(rows))

        def by_amenity(values: np.ndarray) -> np.ndarray:
            return pad(values[rows].reshape(-1) if len(self.amenities) == 1 else values[rows], size)

        self._buyers = Buyers(
            z=by_amenity(implicit.z),
            gradient=by_amenity(implicit.gradient),
            curvature=by_amenity(implicit.curvature),
            x=side_by_side([column[rows] for column in x], size),
            inputs=side_by_side([column[rows] for column in inputs], size),
            group=np.zeros(size, np.int32),
            market=pad(market[rows], size),
        )
        self._weights = counts[rows]
        self._households = Households(
            sample,
            rows,
            implicit.z,
            sample.dropped,
            counts=counts,
            span=estimates.span,
            notes=notes,
            implicit=implicit,
            markets=markets,
        )

    @property
    def errors_are(self) -> ErrorKind:
        return self._estimates.errors_are

    @property
    def theta_covariance(self) -> np.ndarray:
        k = self._estimates.theta.size
        return self._estimates.uncertainty.covariance[:k, :k]

    def curves(self) -> BuyerCurves:
        estimates = self._estimates
        return BuyerCurves(
            estimates.curve, estimates.theta, self._buyers, self._weights, estimates.direction
        )

    def households(self) -> Households:
        return self._households

    def covariance(self, statistics: Sequence[Statistic]) -> np.ndarray:
        covariance, functions = self._estimates.uncertainty
        in_theta = np.array([one.in_parameters for one in statistics])
        if not functions:
            return in_theta @ covariance @ in_theta.T
        number = {id(fit): m for m, fit in enumerate(self.prices.market_fits)}
        in_factors = [np.zeros((len(statistics), errors.factors)) for errors in functions]
        own = np.zeros((len(statistics), len(statistics)))
        markets = self._priced_markets
        by_statistic = (
            markets.split(
                markets.in_functions(Cotangent(cast(Array, one.in_gradient)), one.in_functions)
            )
            for one in statistics
        )
        for priced, *cotangents in zip(markets, *by_statistic, strict=True):
            each = [cotangent.numbers() for cotangent in cotangents]
            m = number[id(priced.fit)]
            in_factors[m] = np.array(list(map(functions[m].in_factors, each)))
            by_effect = np.array(list(map(functions[m].own, each)))
            own += by_effect @ by_effect.T
        moves = np.hstack([in_theta, *in_factors])
        return moves @ covariance @ moves.T + own


def _read_counts(sample: Sample, households: PerRow | None) -> np.ndarray:
    """How many households each row stands for."""
    if households is None or isinstance(households, numbers.Real):
        each = 1.0 if households is None else float(households)
        if not 0 < each < np.inf:
            raise OptionError(
                f"{argument('households', households)} must be a positive number or a column: how "
                "many households each row of the population stands for."
            )
        return np.full(len(sample), each)
    name = households if isinstance(households, str) else "households"
    counts = (
        sample.values(name) if isinstance(households, str) else sample.aligned(households, name)
    )
    counts = without_codes(sample, counts, name)
    sample.drop(~np.isfinite(counts), f"missing or infinite {name}")
    if (negative := counts < 0).any():
        raise DataError(
            f"{name!r} is negative in {sample.examples(negative)} of the homes. "
            f"{argument('households')} says how many households each row stands for, which is "
            "zero or more."
        )
    sample.drop(counts == 0, "zero weight")
    return counts


def _note_of_lost_weights(
    prices: FirstStage, sample: Sample, households: PerRow | None
) -> list[str]:
    weights = prices.sales.weights if prices.sales else None
    alike = households is None or isinstance(households, numbers.Real)
    if not (alike and isinstance(weights, str) and weights in sample):
        return []
    return [
        f"The homes have the sales' weights, {weights!r}, but each counts alike. Give "
        f"{argument('households')} a column that says how many each stands for."
    ]
