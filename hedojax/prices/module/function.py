"""A user's module as a price function."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core.arrays import Array
from hedojax.errors import OptionError
from hedojax.prices.linear.function import HedonicFunction, Houses
from hedojax.runtime.modules import Flattened

# Maps one house's (z, x), or both as one vector, to the formula's left side.
PriceModule: TypeAlias = Callable[..., Array]


class Units(NamedTuple):
    """Means and standard deviations in one market: of z and then x, and of the left side."""

    centre: Float[Array, " K+k"]
    scale: Float[Array, " K+k"]
    level: Float[Array, ""]
    spread: Float[Array, ""]


class Standardised(eqx.Module):
    """A ``module`` of one vector, such as `eqx.nn.MLP`, as a function of a house's (z, x)."""

    module: PriceModule
    units: Units

    def __call__(self, z: Array, x: Array) -> Array:
        units = self.units
        standard = (jnp.append(z, x) - units.centre) / units.scale
        return units.level + units.spread * jnp.reshape(self.module(standard), ())


@dataclass(init=False, repr=False, unsafe_hash=True)
class Architecture:
    """A module without its parameters. Equal ones share compiled programs.

    Attributes:
        start, names: the parameters as the user gave them, as one vector, and each one's path.
        title: the name of the module's class.
    """

    _key: Hashable  # the only field, so the only thing that is compared

    def __init__(self, module: PriceModule) -> None:
        if not callable(module) or inspect.isclass(module):
            raise OptionError(
                "model= must be an instance of an equinox module that maps one house's (z, x) to "
                f"the formula's left side, but it is a {type(module).__name__}."
            )
        self._module = Flattened.of(module)
        self.start = np.asarray(self._module.start)
        self.names = self._module.names
        self.title = type(module).__name__
        if not self.start.size:
            raise OptionError(
                "model= has no floating-point leaves to estimate. Make it an equinox module whose "
                "fields are its parameters, or for a fixed function use known_prices."
            )
        parameters = inspect.signature(module).parameters.values()
        positional = [one for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]
        self._of_vector = sum(one.default is one.empty for one in positional) == 1
        leaves, structure = jax.tree.flatten(self._module.skeleton)
        self._key = (structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves))

    def module(self, theta: Float[Array, " p"], units: Units) -> PriceModule:
        """With these parameters, as a function of (z, x)."""
        filled = self._module.filled(theta)
        return Standardised(filled, units) if self._of_vector else filled


class ModuleShape(eqx.Module):
    """The whole of the outcome but any fixed effects. Its inputs are the house's controls.

    Attributes:
        theta: the module's parameters.
    """

    architecture: Architecture = eqx.field(static=True)
    theta: Float[Array, " p"]
    units: Units

    def level(self, z: Float[Array, " K"], x: Float[Array, " k"]) -> Float[Array, ""]:
        """One house's outcome."""
        module = self.architecture.module(self.theta, jax.lax.stop_gradient(self.units))
        return jnp.reshape(module(z[0] if z.size == 1 else z, x), ())

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        return self.level(z, inputs), jax.jacfwd(self.level)(z, inputs)

    def numbers(self) -> dict[str, Array]:
        return {"module": self.theta}


class ModuleFunction(HedonicFunction):
    """It has no controls of its own, since the shape takes them all."""

    shape: ModuleShape

    def rest_of_house(self, houses: Houses, offset: Array) -> Array:
        common = jax.lax.stop_gradient(self.shape.units.centre[: len(houses.z)])
        return offset + jax.vmap(self.shape.level, (None, 1))(common, houses.inputs)
