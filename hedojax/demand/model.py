"""Both stages as one pure JAX function of row weights, for use in the caller's own code."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hedojax.analysis.change import Amount, Policy, moved_level
from hedojax.analysis.curves import Demand, buyer_values, direction_of
from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.demand.control import Centring, repriced
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.state import CrossSection
from hedojax.errors import OptionError
from hedojax.inference.dependence import standard_errors
from hedojax.inference.scores import Scores
from hedojax.prices.differentiable import PriceModel
from hedojax.prices.market import sales_rows


class ModelSolution(eqx.Module):
    """The estimates under one set of weights. Made by `Model.solve`.

    Estimates and values are NaN unless ``status`` is `core.Status.OK`.

    Attributes:
        coef: in the order and units of the fit's ``coef()``.
        status: a `core.Status` value.
        weights: each household's: its weight in the fit, times its entry of the model's.
    """

    coef: Float[Array, " terms"]
    status: Int[Array, ""]
    weights: Float[Array, " households"]
    _demand: Demand
    _theta: Array
    _buyers: Buyers
    _amenities: tuple[str, ...] = eqx.field(static=True)

    @property
    def levels(self) -> Float[Array, "households *amenities"]:
        """Each household's level of the amenity, with a column for each if there are several."""
        return self._buyers.z

    @property
    def gradient(self) -> Float[Array, "households *amenities"]:
        """Each household's P′, in money per year and unit of the amenity."""
        return self._buyers.gradient

    def values(
        self, change: Amount = None, *, scale: Amount = None, to: Amount = None, clip: bool = True
    ) -> Float[Array, " households"]:
        """Each household's value of a change, in money per year. Differentiable in the change.

        Give one of the three, as in the fit's ``welfare``: a number, an array with an entry for
        each of the model's ``buyer_rows``, or a dict of those by amenity.
        """
        _require_double_precision()
        kind, amounts = Policy(change, scale, to).by_amenity(self._amenities)
        arrays = {i: self._as_array(kind, amount) for i, amount in amounts.items()}
        curves = (self._demand, self._theta, self._buyers)
        return _values(*curves, self.weights, arrays, kind, bool(clip))

    def welfare(
        self, change: Amount = None, *, scale: Amount = None, to: Amount = None, clip: bool = True
    ) -> Float[Array, ""]:
        """The mean of `values` under ``weights``, in money per household and year."""
        return jnp.average(self.values(change, scale=scale, to=to, clip=clip), weights=self.weights)

    def _as_array(self, kind: str, amount: object) -> jax.Array:
        if isinstance(amount, str):
            raise OptionError(
                f"A model holds no table, so {kind}={amount!r} cannot name a column. Pass "
                f"table[{amount!r}].to_numpy()[model.buyer_rows]."
            )
        array = amount if isinstance(amount, jax.Array) else np.asarray(amount, float)
        if array.shape not in ((), self.weights.shape):
            raise OptionError(
                f"{kind}= has shape {array.shape}, but the model has {len(self.weights):,} "
                "households. Pass one number, or one for each of model.buyer_rows."
            )
        return jax.device_put(array)


class _SecondStage(eqx.Module):
    """The padded ``buyers`` with the fit's ``weights``, and which parameters are the terms."""

    estimator: Estimator
    start: Solution | None
    buyers: Buyers
    weights: Float[Array, " padded"]
    centring: Centring | None
    order: Int[Array, " terms"]
    lost: Bool[Array, " terms"]


class Model(eqx.Module):
    """Both stages of a fit, as an equinox module of arrays. Made by `MWTPFit.model`.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, in double precision. Rows in use,
    categories, knots and bandwidths stay as they were fitted.

    Attributes:
        weights: ones, which give the fit itself. Each multiplies the fit's own weight of one row.
            The buyers come first, each sharing hers with her own sale, and then any other sales.
        buyer_rows: the households' positions in the buyers' table.
        sale_rows: for each of the ``weights``, its position in the sales' table, or −1.
    """

    weights: Float[jax.Array, " rows"]
    buyer_rows: Int[jax.Array, " households"]
    sale_rows: Int[jax.Array, " rows"]
    _prices: PriceModel | None
    _second: _SecondStage
    _amenities: tuple[str, ...] = eqx.field(static=True)

    def solve(self, weights: Float[Array, " rows"] | None = None) -> ModelSolution:
        """Estimate both stages under these ``weights``, none of them negative.

        Derivatives in the weights are exact, and found implicitly. Second ones are refused.
        """
        _require_double_precision()
        weights = self.weights if weights is None else weights
        if np.shape(weights) != self.weights.shape:
            raise OptionError(
                f"weights has shape {np.shape(weights)}, but model.weights has "
                f"{self.weights.shape}. For several sets of them, use jax.vmap(model.solve)."
            )
        return self._solve(
            weights if isinstance(weights, jax.Array) else np.asarray(weights, float)
        )

    @jax.jit
    def _solve(self, multipliers: Array, shift: Array | float = 0.0) -> ModelSolution:
        """``shift`` is added to the flat parameters, to follow errors that rows do not show."""
        second = self._second
        n = len(self.buyer_rows)
        multipliers = _differentiable_once(jnp.asarray(multipliers, float))
        weights = second.weights * jnp.pad(multipliers[:n], (0, len(second.weights) - n))
        buyers = second.buyers
        usable: Array = jnp.all(multipliers >= 0)
        if self._prices is not None:
            prices, converged = self._prices(multipliers)
            buyers = repriced(buyers, prices, second.centring, weights)
            usable &= converged

        solution = second.estimator.solve(buyers, weights, second.start)
        status = jnp.where(usable, solution.status, Status.NOT_CONVERGED.value)
        # A product, so that a failure's derivatives are NaN too, and not zero.
        valid = jnp.where(status == Status.OK.value, 1.0, jnp.nan)
        parameters = solution.parameters.like(solution.parameters.flat() + shift)
        shown = second.estimator.report(parameters).flat()[second.order]
        households = jax.tree.map(lambda values: values[:n], buyers)
        return ModelSolution(
            jnp.where(second.lost, jnp.nan, shown * valid),
            status,
            weights[:n],
            second.estimator.curve,
            parameters.curve * valid,
            households._replace(gradient=households.gradient * valid),
            self._amenities,
        )


def _entries(state: CrossSection, linked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return which weight each row of the sales' table takes, and the sale of each weight."""
    sold = sales_rows(state.prices.market_fits)
    n = len(state.problem.rows)
    entries = np.full(len(sold), -1)
    if linked:
        entries = replace(state.errors.dependence, sales_rows=sold).buyer_of_sale.copy()
    alone = np.flatnonzero(entries < 0)
    entries[alone] = n + np.arange(len(alone))
    entry_of_sale = np.zeros(sold.max(initial=0) + 1, np.int32)
    entry_of_sale[sold] = entries
    sale_of_entry = np.full(n + len(alone), -1)
    sale_of_entry[entries] = sold
    return entry_of_sale, sale_of_entry


def model_of(state: CrossSection, linked: bool = True) -> Model:
    """The fit's model, on the device. Unless ``linked``, no buyer shares a weight with a sale."""
    problem = state.problem
    entry_of_sale, sale_of_entry = _entries(state, linked)
    prices = None
    if state.priced_markets:
        prices = PriceModel.of(state.priced_markets, entry_of_sale, state.size)
    second = _SecondStage(
        estimator=state.estimator,
        start=state.estimator.warm_start(state.solution),
        buyers=problem.buyers,
        weights=problem.resident_weights,
        centring=problem.resident_centring,
        order=np.array(state.terms.order),
        lost=state.terms.lost,
    )
    rows = (np.ones(len(sale_of_entry)), problem.rows, sale_of_entry)
    weights, buyer_rows, sale_rows = jax.device_put(rows)
    prices, second = jax.device_put((prices, second))
    return Model(weights, buyer_rows, sale_rows, prices, second, state.amenities)


def error_of(state: CrossSection, statistic: Callable[[ModelSolution], Array]) -> np.ndarray:
    """The standard error of each entry of a ``statistic``, from its derivative in every weight."""
    model = model_of(state, linked=False)

    @jax.jit
    def derivatives(model: Model) -> tuple[Array, Array]:
        def value(weights: Array, shift: Array) -> Array:
            return jnp.asarray(statistic(model._solve(weights, shift)))  # noqa: SLF001

        no_shift = jnp.zeros(state.solution.parameters.flat().size)
        values, pullback = jax.vjp(value, model.weights, no_shift)
        units = jnp.eye(values.size).reshape(values.size, *values.shape)
        in_weights, in_parameters = jax.lax.map(pullback, units)
        return in_weights.reshape(*values.shape, -1), in_parameters

    found, in_parameters = map(np.asarray, derivatives(model))
    n = len(state.problem.rows)
    buyers, sales = map(Scores.dense, np.split(found.reshape(-1, found.shape[-1]).T, [n]))
    dependence = replace(state.errors.dependence, sales_rows=np.asarray(model.sale_rows)[n:])
    meat = replace(state.errors, dependence=dependence).meat(buyers, sales)
    unseen = in_parameters[:, : len(state.unseen)] @ state.unseen
    variance = state.factor * np.diag(meat) + (unseen**2).sum(axis=1)
    return standard_errors(variance).reshape(found.shape[:-1])


@jax.jit(static_argnames=("kind", "clip"))
def _values(
    demand: Demand,
    theta: Array,
    buyers: Buyers,
    weights: Array,
    amounts: dict[int, Array],
    kind: str,
    clip: bool,
) -> Array:
    levels = list(buyers.z.reshape(len(buyers.z), -1).T)
    for i, amount in amounts.items():
        levels[i] = moved_level(kind, levels[i], amount.astype(theta.dtype))
    new = jnp.stack(levels, axis=1).reshape(buyers.z.shape)
    direction = direction_of(weights @ buyers.gradient) if clip else None
    return buyer_values(demand, theta, buyers, new, direction)


def _require_double_precision() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise OptionError(
            "A model needs double precision, or JAX would round its data. Call "
            "jax.config.update('jax_enable_x64', True) first, or work inside "
            "'with jax.enable_x64(True):', around any jit, grad or vmap."
        )


@jax.custom_jvp
def _differentiable_once(weights: Array) -> Array:
    """Some solvers carry only their first derivatives, so a second would be wrong in silence."""
    return weights


@jax.custom_jvp
def _not_differentiable(weights: Array) -> Array:
    return weights


def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise OptionError(
        "A model has no second derivatives in its weights. Take finite differences of jax.grad. "
        "Derivatives in the change, of any order, and mixed ones are supported."
    )


_not_differentiable.defjvp(_refuse)
_differentiable_once.defjvp(lambda primals, tangents: (_not_differentiable(*primals), tangents[0]))
