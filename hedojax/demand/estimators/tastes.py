"""Families of taste densities, in parameters that a solver can move freely."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core import Normal, SinhArcsinh, StudentT
from hedojax.core.arrays import Array
from hedojax.core.likelihood import Density
from hedojax.errors import OptionError, argument, check_option, first_line
from hedojax.runtime.modules import Flattened

_UNIT = np.ones(())  # σ, since these are densities of ν/σ


class Tastes(eqx.Module):
    """The density of ν/σ, given its ``shape`` parameters. This one is normal."""

    label: ClassVar[str] = "normal"

    @property
    def names(self) -> tuple[str, ...]:
        """Of the shape parameters."""
        return ()

    @property
    def start(self) -> Array:
        """Their values at the start of a search."""
        return np.zeros(len(self.names))

    def report(self, shape: Array) -> Array:
        """The parameters as they are shown."""
        return shape

    def density(self, shape: Array) -> Density:
        """Maps ν/σ to its log density."""
        return Normal(_UNIT)

    def check(self, shape: np.ndarray) -> list[str]:
        """Raise unless this is a density, and return notes for the summary."""
        return []


class T(Tastes):
    """With df = 1/(shape² + 0.001), normal data give an interior maximum instead of a runaway."""

    label = "Student's t"
    names = ("df",)
    start = np.array([0.3])

    def report(self, shape: Array) -> Array:
        return 1 / (shape**2 + 1e-3)

    def density(self, shape: Array) -> Density:
        return StudentT(_UNIT, self.report(shape)[0])

    def check(self, shape: np.ndarray) -> list[str]:
        if self.report(shape)[0] <= 999:
            return []
        return [
            "Tails are no heavier than normal: df is at its limit, and its error means nothing."
        ]


class Skewed(Tastes):
    """The parameters are the skew and the log of the tail."""

    label = "sinh-arcsinh, with median zero"
    names = ("skew", "tail")

    def report(self, shape: Array) -> Array:
        return jnp.stack([shape[0], jnp.exp(shape[1])])

    def density(self, shape: Array) -> Density:
        return SinhArcsinh(_UNIT, *self.report(shape))


class Given(Tastes):
    """A user's function or module."""

    label = "the given density of taste/sigma"

    module: Flattened[Density]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"tastes.{name}" for name in self.module.names)

    @property
    def start(self) -> Array:
        return self.module.start

    def density(self, shape: Array) -> Density:
        return self.module.filled(shape)

    def check(self, shape: Float[np.ndarray, " s"]) -> list[str]:
        # The integral over sinh(t) reaches far into heavy tails.
        t, step = np.linspace(-12, 12, 48_001, retstep=True)
        try:
            density = jax.vmap(self.density(jnp.asarray(shape)))
            logs = np.asarray(density(np.sinh(t))).reshape(t.size)
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"{argument('tastes')} must map one number, taste/sigma, to its log density, "
                f"using jax.numpy. It raised: {first_line(error)}"
            ) from error
        total = np.nansum(np.exp(np.minimum(logs, 100)) * np.cosh(t)) * step
        if abs(total - 1) > 5e-3:
            raise OptionError(
                f"The {argument('tastes')} density integrates to {total:.4g}, not 1. Return the "
                "log density of taste/sigma, with its normalising constant."
            )
        return []


def read_tastes(tastes: str | Density) -> Tastes:
    """The user's ``tastes`` argument."""
    if callable(tastes):
        given = Given(Flattened.of(tastes))
        given.check(np.asarray(given.start))
        return given
    families = {"normal": Tastes, "t": T, "skewed": Skewed}
    check_option("tastes", tastes, families)
    return families[tastes]()
