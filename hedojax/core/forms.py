"""MWTP forms. Each maps one buyer's (P′, z, x) to her unobserved taste ν."""

import equinox as eqx
from jaxtyping import Float

from hedojax.core.arrays import Array


class LinearMWTP(eqx.Module):
    """MWTP = intercept + slope·z + x′coef + ν, in money per year and unit of the amenity."""

    slope: Float[Array, ""]
    intercept: Float[Array, ""]
    coef: Float[Array, " k"]

    def __call__(
        self, gradient: Float[Array, ""], z: Float[Array, ""], x: Float[Array, " k"]
    ) -> Float[Array, ""]:
        """The taste ν at which MWTP equals the price gradient."""
        return gradient - self.intercept - self.slope * z - (x * self.coef).sum()
