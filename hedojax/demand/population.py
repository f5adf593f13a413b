"""Homes to value that are not the sample. They never move an estimate."""

import numbers
from collections.abc import Sequence

import numpy as np

from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.interface import ErrorKind, EstimatedCurves, Households
from hedojax.analysis.statistic import Statistic
from hedojax.core.estimating import Buyers
from hedojax.data.files.table import Table
from hedojax.data.padding import pad, padded_size, side_by_side
from hedojax.data.sample import PerRow, Sample
from hedojax.demand.estimates import Estimates
from hedojax.errors import OptionError
from hedojax.prices.interface import count_flags
from hedojax.prices.market import Derivatives, PricedMarket
from hedojax.runtime.markets import for_markets

_FITTED = (
    "Not every home has a sale price, so all are valued at their fitted prices, though the fit "
    "has at='observed'."
)


class Population(EstimatedCurves):
    """Each home's household has the curve through its own level and P′.

    The homes are given, and no sample, so a statistic's error comes from the estimates alone.
    Constructing it drops the homes that cannot be valued.
    """

    def __init__(self, estimates: Estimates, data: Table, households: PerRow | None) -> None:
        self.prices = estimates.prices
        self.amenities = estimates.amenities
        self._estimates = estimates
        sample = Sample(data, "homes")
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
        notes = []
        if at is None and self.prices.lacks_prices(sample):
            at = "fitted"
            notes.append(_FITTED)
        implicit = self.prices.price(sample, self.amenities, at)
        market = pooled
        if "market" in reads:
            own = self.prices.market_columns
            labels = implicit.markets if own else sample.groups(estimates.market_columns)
            market = labels.recode(estimates.markets)
            sample.drop(market < 0, "a market that has no buyers in the fit")
        self._priced_markets = implicit.for_buyers(sample)
        sample.warn_of_dropped()
        count_flags(self.prices, sample, implicit)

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
        )

    @property
    def errors_are(self) -> ErrorKind:
        return self._estimates.errors_are

    @property
    def theta_covariance(self) -> np.ndarray:
        k = self._estimates.theta.size
        return self._estimates.uncertainty().covariance[:k, :k]

    def curves(self) -> BuyerCurves:
        estimates = self._estimates
        return BuyerCurves(estimates.curve, estimates.theta, self._buyers, self._weights)

    def households(self) -> Households:
        return self._households

    def covariance(self, statistics: Sequence[Statistic]) -> np.ndarray:
        covariance, functions = self._estimates.uncertainty()
        in_theta = np.array([one.in_parameters for one in statistics])
        if not functions:
            return in_theta @ covariance @ in_theta.T
        number = {id(fit): m for m, fit in enumerate(self.prices.market_fits)}
        in_factors = [np.zeros((len(statistics), errors.factors)) for errors in functions]
        own = np.zeros((len(statistics), len(statistics)))
        found = for_markets(lambda priced: _in_numbers(priced, statistics), self._priced_markets)
        for priced, each in zip(self._priced_markets, found, strict=True):
            m = number[id(priced.fit)]
            in_factors[m] = np.array(list(map(functions[m].in_factors, each)))
            by_effect = np.array(list(map(functions[m].own, each)))
            own += by_effect @ by_effect.T
        moves = np.hstack([in_theta, *in_factors])
        return moves @ covariance @ moves.T + own


def _in_numbers(
    priced: PricedMarket, statistics: Sequence[Statistic]
) -> list[dict[str, np.ndarray]]:
    """Each statistic's derivatives in a market's price function, through its homes' P′."""
    found = []
    for statistic in statistics:
        in_gradient = np.asarray(statistic.in_gradient)[priced.rows].reshape(len(priced.rows), -1)
        in_curvature = np.zeros((*in_gradient.shape, in_gradient.shape[1]))
        found.append(priced.in_numbers(Derivatives(in_gradient, in_curvature)))
    return found


def _read_counts(sample: Sample, households: PerRow | None) -> np.ndarray:
    """How many households each row stands for."""
    if households is None or isinstance(households, numbers.Real):
        each = 1.0 if households is None else float(households)
        if not 0 < each < np.inf:
            raise OptionError(
                f"households={households!r} must be a positive number or a column: how many "
                "households each row of the population stands for."
            )
        return np.full(len(sample), each)
    return np.asarray(sample.weights(households))
