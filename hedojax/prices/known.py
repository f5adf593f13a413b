"""A first stage made elsewhere."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from hedojax.arguments import explains_calls
from hedojax.core import price_derivatives
from hedojax.core.arrays import Array
from hedojax.data.labels import Labels, rows_by_code
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import OptionError, first_line
from hedojax.prices.interface import (
    FirstStage,
    ImplicitPrices,
    amenity_levels,
    as_names,
)
from hedojax.prices.market import Derivatives
from hedojax.prices.markets import MarketOption, find_markets, market_columns
from hedojax.prices.moves import PriceChange
from hedojax.report.calls import written_call

Curvature: TypeAlias = str | float | Sequence[Sequence[str | float]]
Price: TypeAlias = Callable[..., ArrayLike]
ScalarPrice: TypeAlias = Callable[[Array], Array]  # of a vector of amenities
Prices: TypeAlias = Price | Mapping[Any, Price]

_ONE_FUNCTION = 0.01  # of the mean gradient's size


@explains_calls
def known_prices(
    gradient: str | Sequence[str] | None = None,
    curvature: Curvature | None = None,
    market: MarketOption = None,
    *,
    function: Prices | None = None,
    amenity: str | Sequence[str] | None = None,
) -> FirstStage:
    """Use implicit prices from outside hedojax. They are taken as exact.

    Give either ``gradient`` and ``curvature``, or ``function``.

    Args:
        gradient: the buyers' column that holds P′, in money per year and unit of the amenity.
            For K amenities, K columns in the order of the MWTP formula.
        curvature: the column that holds P″, or one number. For K amenities, a K × K nested list.
        market: the column that names each buyer's market, or a list of them.
        function: the annual *price* (not its gradient) as a JAX function of one amenity level, or
            of a K-vector: ``f(z)``, ``f(z, market)``, or a dict from market to ``f(z)``. It
            receives each market's label as a plain Python value.
        amenity: the amenity's column. Only ``.gradient(data)`` of a function needs it.
    """
    amenities = () if amenity is None else as_names(amenity, "amenity")
    market_columns(market)
    prices: KnownPrices
    if function is None and gradient is not None and curvature is not None:
        prices = _Columns(as_names(gradient, "gradient"), curvature, market, amenities)
    elif function is not None and gradient is None and curvature is None:
        prices = _Function(function, market, amenities)
    else:
        raise OptionError(
            "known_prices needs both gradient= and curvature= (columns of the buyers' table), or "
            "else function= (the price as a JAX function of the amenity)."
        )
    columns = {"gradient": gradient, "curvature": curvature, "market": market, "amenity": amenity}
    prices.arguments = dict(columns)
    prices.call = written_call(known_prices, [], {**columns, "function": function})
    return prices


def _markets_in(sample: Sample, market: MarketOption) -> Labels:
    return sample.groups(market_columns(market)).used(sample.keep)


class KnownPrices(FirstStage):
    """Prices that are taken as exact.

    Attributes:
        arguments: those of `known_prices`, but for any function.
    """

    arguments: dict[str, object]


class _Columns(KnownPrices):
    one_function = False

    def __init__(
        self,
        gradient: tuple[str, ...],
        curvature: Curvature,
        market: MarketOption,
        amenities: tuple[str, ...],
    ) -> None:
        self.market = market
        self.amenities = amenities
        self._gradient = gradient
        self._curvature = np.array(curvature, object, ndmin=2)
        k = len(gradient)
        if self._curvature.shape != (k, k):
            raise OptionError(
                f"With {k} gradient column(s), curvature must be a {k} x {k} nested list of "
                "columns or numbers."
            )
        if (self._curvature != self._curvature.T).any():
            raise OptionError("curvature must be symmetric: it is the price function's Hessian.")

    def describe(self) -> str:
        return f"known, from column {', '.join(self._gradient)}"

    def price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        if len(amenities) != len(self._gradient):
            raise OptionError(
                f"The formula has {len(amenities)} amenities, but known_prices has "
                f"{len(self._gradient)} gradient column(s). Give one for each."
            )
        gradient = amenity_levels(sample, self._gradient)
        curvature = np.empty((len(sample), *self._curvature.shape))
        for (i, j), entry in np.ndenumerate(self._curvature):
            curvature[:, i, j] = sample.numeric(entry) if isinstance(entry, str) else entry
        z = amenity_levels(sample, amenities)
        for name, origin in sample.origin.items():  # only the tangent is known
            i = amenities.index(name)
            gradient = gradient + curvature[:, :, i] * (z[:, i] - origin)[:, None]
        return ImplicitPrices(z, gradient, curvature, _markets_in(sample, self.market))

    def comparable(
        self, sample: Sample, amenities: tuple[str, ...], implicit: ImplicitPrices
    ) -> np.ndarray | None:
        """P′ along each tangent at one level, unless neighbouring levels have nearly one P′."""
        z = implicit.z[:, 0]
        gradient = implicit.gradient[:, 0]
        curvature = implicit.curvature[:, 0, 0]
        rows = np.flatnonzero(sample.keep)
        rows = rows[np.lexsort((z[rows], implicit.markets.codes[rows]))]
        mean_curvature = (curvature[rows][1:] + curvature[rows][:-1]) / 2
        unexplained = np.diff(gradient[rows]) - mean_curvature * np.diff(z[rows])
        typical = np.median(np.abs(unexplained)) if unexplained.size else 0
        if typical <= _ONE_FUNCTION * np.abs(gradient[rows]).mean():
            return None
        return gradient + curvature * (implicit.market_means(sample.keep) - z)

    def _columns_priced(self) -> tuple[str, ...]:
        return self.amenities or self._gradient  # the amenity's own column is not needed


class _Function(KnownPrices):
    def __init__(self, function: Prices, market: MarketOption, amenities: tuple[str, ...]) -> None:
        if not callable(function) and not isinstance(function, Mapping):
            raise OptionError(f"function= must be a function or a dict of them, not {function!r}.")
        if market is None and (isinstance(function, Mapping) or _takes_market(function)):
            raise OptionError("The price function differs by market: pass market= to known_prices.")
        self.market = market
        self.amenities = amenities
        self._function = function

    def describe(self) -> str:
        return "known, from a function"

    def price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        z = amenity_levels(sample, amenities)
        if isinstance(self._function, Mapping):
            labels = pd.Index(list(self._function))
        else:
            labels = _markets_in(sample, self.market).levels
        implicit = ImplicitPrices.blank(z, find_markets(sample, self.market, labels))
        for price, rows in self._by_market(implicit.markets, sample.keep):
            found = _differentiate(price, pad(z[rows], padded_size(rows.size)))
            implicit.gradient[rows] = found.gradient[: rows.size]
            implicit.curvature[rows] = found.curvature[: rows.size]
        implicit.drop_undefined(sample)
        return implicit

    def price_change(
        self, implicit: ImplicitPrices, new: np.ndarray, share: np.ndarray
    ) -> PriceChange:
        each = np.zeros(len(new))
        for price, rows in self._by_market(implicit.markets, share > 0):
            ends = (pad(z[rows], padded_size(rows.size)) for z in (implicit.z, new))
            before, after = map(jax.vmap(price), ends)
            each[rows] = np.asarray(after - before)[: rows.size]
        return PriceChange(each, [])

    def _by_market(self, markets: Labels, keep: np.ndarray) -> list[tuple[ScalarPrice, np.ndarray]]:
        """For each market that has rows to ``keep``: its scalar price, and those rows."""
        if isinstance(self._function, Mapping):
            functions = list(self._function.values())
        else:
            functions = [_in_market(self._function, label) for label in markets.levels.tolist()]
        pairs = zip(functions, rows_by_code(markets.codes, keep), strict=False)
        return [(_of_vector(price), rows) for price, rows in pairs if rows.size]


def _takes_market(function: Price) -> bool:
    parameters = list(inspect.signature(function).parameters.values())
    if len(parameters) < 2:
        return False
    return parameters[1].default is inspect.Parameter.empty or parameters[1].name == "market"


def _in_market(function: Price, label: Hashable) -> Price:
    return (lambda z: function(z, label)) if _takes_market(function) else function


def _of_vector(price: Price) -> ScalarPrice:
    return lambda level: jnp.reshape(price(level[0] if level.size == 1 else level), ())


def _differentiate(price: ScalarPrice, z: np.ndarray) -> Derivatives:
    try:
        gradient, curvature = jax.vmap(lambda level: price_derivatives(price, level))(z)
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise OptionError(
            "The price function must take one amenity level, return one number, and use "
            f"jax.numpy instead of numpy or math. It raised: {first_line(error)}"
        ) from error
    return Derivatives(np.asarray(gradient), np.asarray(curvature))
