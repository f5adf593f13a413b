"""Families of taste densities, in parameters that a solver can move freely."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hedojax.core import Normal, SinhArcsinh, StudentT
from hedojax.demand.modules import Flattened
from hedojax.errors import OptionError, _check_option


class Tastes(eqx.Module):
    """The density of ν/σ, given its ``shape`` parameters. This one is normal."""

    label: ClassVar[str] = "normal"

    @property
    def names(self) -> tuple[str, ...]:
        return ()

    @property
    def start(self) -> Any:
        return np.zeros(len(self.names))

    def report(self, shape: Array) -> Array:
        """The parameters as they are shown."""
        return shape

    def density(self, shape: Array) -> Any:
        return Normal(1.0)

    def check(self, shape: np.ndarray) -> list[str]:
        """Raise unless this is a density, and return notes for the summary."""
        return []


class T(Tastes):
    """With df = 1/(shape² + 0.001), normal data give an interior maximum instead of a runaway."""

    label = "Student's t"

    @property
    def names(self) -> tuple[str, ...]:
        return ("df",)

    @property
    def start(self) -> Any:
        return np.array([0.3])

    def report(self, shape: Array) -> Array:
        return 1 / (shape**2 + 1e-3)

    def density(self, shape: Array) -> Any:
        return StudentT(1.0, self.report(shape)[0])

    def check(self, shape: np.ndarray) -> list[str]:
        note = "Tails are no heavier than normal: df is at its limit, and its error means nothing."
        return [note] * bool(self.report(shape)[0] > 999)


class Skewed(Tastes):
    label = "sinh-arcsinh, with median zero"

    @property
    def names(self) -> tuple[str, ...]:
        return ("skew", "tail")

    def report(self, shape: Array) -> Array:
        return jnp.stack([shape[0], jnp.exp(shape[1])])

    def density(self, shape: Array) -> Any:
        return SinhArcsinh(1.0, *self.report(shape))


class Given(Tastes):
    label = "the given density of ν/σ"

    module: Flattened

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"tastes.{name}" for name in self.module.names)

    @property
    def start(self) -> Any:
        return self.module.start

    def density(self, shape: Array) -> Any:
        return self.module.filled(shape)

    def check(self, shape: Float[np.ndarray, " s"]) -> list[str]:
        t, step = np.linspace(-12, 12, 48_001, retstep=True)
        try:
            logs = np.asarray(jax.vmap(self.density(jnp.asarray(shape)))(np.sinh(t))).reshape(
                t.size
            )
        except (TypeError, ValueError) as error:
            raise OptionError(
                "tastes= must map one number, ν/σ, to its log density, using jax.numpy. It raised: "
                f"{str(error).splitlines()[0]}"
            ) from error
        total = np.nansum(np.exp(np.minimum(logs, 100)) * np.cosh(t)) * step
        if abs(total - 1) > 5e-3:
            raise OptionError(
                f"The tastes= density integrates to {total:.4g}, not 1. Return the log density of "
                "ν/σ, with its normalising constant."
            )
        return []


def read_tastes(tastes: Any) -> Tastes:
    if callable(tastes):
        given = Given(Flattened.of(tastes))
        given.check(given.start)
        return given
    families = {"normal": Tastes, "t": T, "skewed": Skewed}
    _check_option("tastes", tastes, families)
    return families[tastes]()
