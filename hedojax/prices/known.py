"""A first stage made elsewhere."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hedojax.core import price_derivatives
from hedojax.data.labels import rows_by_code
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import OptionError
from hedojax.prices.base import FirstStage, ImplicitPrices, as_names, find_markets


def known_prices(
    gradient: str | Sequence[str] | None = None,
    curvature: Any = None,
    market: str | None = None,
    *,
    function: Callable[..., Any] | Mapping[Any, Callable[..., Any]] | None = None,
    amenity: str | Sequence[str] | None = None,
) -> FirstStage:
    """Use implicit prices from outside hedojax. They are taken as exact.

    Give either ``gradient`` and ``curvature``, or ``function``.

    Args:
        gradient: the buyers' column that holds P′, in money per year and unit of the amenity.
            For K amenities, K columns in the order of the MWTP formula.
        curvature: the column that holds P″, or one number. For K amenities, a K × K nested list.
        market: the column that names each buyer's market.
        function: the annual *price* (not its gradient) as a JAX function of one amenity level, or
            of a K-vector: ``f(z)``, ``f(z, market)``, or a dict from market to ``f(z)``. It
            receives each market's label as a plain Python value.
        amenity: the amenity's column. Only ``.gradient(data)`` of a function needs it.
    """
    amenities = () if amenity is None else as_names(amenity, "amenity")
    if function is None and gradient is not None and curvature is not None:
        return _Columns(as_names(gradient, "gradient"), curvature, market, amenities)
    if function is not None and gradient is None and curvature is None:
        return _Function(function, market, amenities)
    raise OptionError(
        "known_prices needs both gradient= and curvature= (columns of the buyers' table), or else "
        "function= (the price as a JAX function of the amenity)."
    )


def _levels(sample: Sample, amenities: tuple[str, ...]) -> np.ndarray:
    return np.stack([sample.numeric(name) for name in amenities], axis=1)


class _Columns(FirstStage):
    _one_function = False

    def __init__(
        self,
        gradient: tuple[str, ...],
        curvature: Any,
        market: str | None,
        amenities: tuple[str, ...],
    ) -> None:
        self._gradient, self._curvature = gradient, np.array(curvature, object, ndmin=2)
        if self._curvature.shape != (len(gradient),) * 2:
            raise OptionError(
                f"With {len(gradient)} gradient column(s), curvature must be a "
                f"{len(gradient)} × {len(gradient)} nested list of columns or numbers."
            )
        if (self._curvature != self._curvature.T).any():
            raise OptionError("curvature must be symmetric: it is the price function's Hessian.")
        self.market, self.amenities = market, amenities

    def _describe(self) -> str:
        return f"known, from column {', '.join(self._gradient)}"

    def _price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        if len(amenities) != len(self._gradient):
            raise OptionError(
                f"The formula has {len(amenities)} amenities, but known_prices has "
                f"{len(self._gradient)} gradient column(s). Give one for each."
            )
        gradient = _levels(sample, self._gradient)
        curvature = np.empty((len(sample), *self._curvature.shape))
        for (i, j), entry in np.ndenumerate(self._curvature):
            curvature[:, i, j] = sample.numeric(entry) if isinstance(entry, str) else entry
        z = _levels(sample, amenities)
        for name, origin in sample.origin.items():  # only the tangent is known
            i = amenities.index(name)
            gradient = gradient + curvature[:, :, i] * (z[:, i] - origin)[:, None]
        markets = sample.groups([self.market] if self.market else []).used(sample.keep)
        return ImplicitPrices(z, gradient, curvature, markets.codes, markets.levels)

    def _columns_priced(self) -> tuple[str, ...]:
        return self.amenities or self._gradient  # the amenity's own column is not needed


class _Function(FirstStage):
    def __init__(self, function: Any, market: str | None, amenities: tuple[str, ...]) -> None:
        if not callable(function) and not isinstance(function, Mapping):
            raise OptionError(f"function= must be a function or a dict of them, not {function!r}.")
        self._function, self.market, self.amenities = function, market, amenities
        if market is None and (isinstance(function, Mapping) or self._takes_market()):
            raise OptionError("The price function differs by market: pass market= to known_prices.")

    def _describe(self) -> str:
        return "known, from a function"

    def _takes_market(self) -> bool:
        parameters = list(inspect.signature(self._function).parameters.values())
        if len(parameters) < 2:
            return False
        return parameters[1].default is inspect.Parameter.empty or parameters[1].name == "market"

    def _price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        z = _levels(sample, amenities)
        if isinstance(self._function, Mapping):
            markets = pd.Index(list(self._function))
            functions = list(self._function.values())
        else:
            markets = sample.groups([self.market] if self.market else []).used(sample.keep).levels
            extras = [(label,) if self._takes_market() else () for label in markets.tolist()]
            functions = [lambda z, extra=extra: self._function(z, *extra) for extra in extras]
        codes = find_markets(sample, self.market, markets)
        gradient = np.full(z.shape, np.nan)
        curvature = np.full((*z.shape, z.shape[1]), np.nan)
        for price, rows in zip(functions, rows_by_code(codes, sample.keep), strict=False):
            if rows.size:
                first, second = _differentiate(price, pad(z[rows], padded_size(rows.size)))
                gradient[rows], curvature[rows] = first[: rows.size], second[: rows.size]
        finite = np.isfinite(gradient).all(axis=1) & np.isfinite(curvature).all(axis=(1, 2))
        sample.drop(~finite, "an undefined price gradient")
        return ImplicitPrices(z, gradient, curvature, codes, markets)


def _differentiate(price: Callable[..., Any], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def scalar_price(level: jax.Array) -> jax.Array:
        return jnp.reshape(price(level[0] if level.size == 1 else level), ())

    try:
        first, second = jax.vmap(lambda level: price_derivatives(scalar_price, level))(z)
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise OptionError(
            "The price function must take one amenity level, return one number, and use "
            f"jax.numpy instead of numpy or math. It raised: {str(error).splitlines()[0]}"
        ) from error
    return np.asarray(first), np.asarray(second)
