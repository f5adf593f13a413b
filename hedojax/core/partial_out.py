"""One pass over the buyers that concentrates intercepts and attributes out of an MWTP model."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hedojax.core.arrays import Array
from hedojax.core.linear_algebra import independent_columns, masked_inverse
from hedojax.core.rounding import survives_float32
from hedojax.core.sums import CHUNK, accumulate, divide, group_totals, take, total

_Chunk = tuple[Array, tuple[Array, ...], Array, Array]  # attributes, terms, weights and groups


class Partialled(eqx.Module):
    """Regressions of m slope terms, and then the gradient, on attributes and intercepts.

    Attributes:
        covariance: weighted covariance of their residuals.
        squares: their mean squares before any regression.
        coef: their coefficients on the attributes.
        intercept: their intercepts, by group.
        kept: false for an attribute that earlier ones and the intercepts determine.
        mass, means, gram: each group's weight and means, and the covariance within groups, of the
            attributes followed by the terms.
    """

    covariance: Float[Array, "m+1 m+1"]
    squares: Float[Array, " m+1"]
    coef: Float[Array, "k m+1"]
    intercept: Float[Array, "groups m+1"]
    kept: Bool[Array, " k"]
    mass: Float[Array, " groups"]
    means: Float[Array, "groups k+m+1"]
    gram: Float[Array, "k+m+1 k+m+1"]
    rows: type = eqx.field(static=True)  # their dtype, which sets what counts as rounding

    def normal_information(self, curve: Array, sigma: Array, intercept: Array) -> jax.Array:
        """Minus the Hessian of Σ weight × log normal density of the residuals, without the rows.

        It is in these parameters, in this order. ``curve`` is the slopes, then the coefficients;
        ``intercept`` has an entry for each group, or is empty.
        """
        k = len(self.coef)
        order = np.r_[k : curve.size, :k, curve.size]  # slope terms, attributes, gradient
        count = self.mass.sum()
        gram = count * self.gram[np.ix_(order, order)]
        means = self.means[:, order]
        mix = jnp.append(-curve, 1)
        misses = means @ mix - (intercept if intercept.size else 0)  # each group's mean residual

        means_of_terms = means[:, :-1]
        weighted_means = means_of_terms * self.mass[:, None]

        # Weighted sums over buyers of products of the terms t and the residual ν.
        terms_by_terms = gram[:-1, :-1] + weighted_means.T @ means_of_terms
        terms_by_residual = gram[:-1] @ mix + misses @ weighted_means
        squared_residuals = mix @ gram @ mix + self.mass @ misses**2

        # σ² times minus the second derivatives of Σ weight × (−ν²/2σ² − log σ).
        curve_by_sigma = (2 * terms_by_residual / sigma)[:, None]
        sigma_by_sigma = jnp.reshape(3 * squared_residuals / sigma**2 - count, (1, 1))
        groups = intercept.size
        groups_by_curve = weighted_means[:groups]
        groups_by_sigma = (2 * self.mass * misses / sigma)[:groups, None]
        blocks = [
            [terms_by_terms, curve_by_sigma, groups_by_curve.T],
            [curve_by_sigma.T, sigma_by_sigma, groups_by_sigma.T],
            [groups_by_curve, groups_by_sigma, jnp.diag(self.mass[:groups])],
        ]
        return jnp.block(blocks) / sigma**2

    def given(self, slope: Float[Array, " m"]) -> tuple[Array, Array, Array]:
        """The least-squares coefficients, intercepts and σ that go with ``slope``."""
        mix = jnp.append(-slope, 1)
        variance = jnp.maximum(mix @ self.covariance @ mix, 0)
        return self.coef @ mix, self.intercept @ mix, jnp.sqrt(variance)

    def rosen_slope(self) -> Float[Array, " m"]:
        """OLS coefficients of the gradient on the slope terms."""
        return masked_inverse(self.covariance[:-1, :-1], self.varying()) @ self.covariance[:-1, -1]

    def slope_unit(self) -> Float[Array, ""]:
        """A natural size for the first slope: the gradient's spread over that term's."""
        return (self.gram[-1, -1] / self.covariance[0, 0]) ** 0.5

    def varying(self) -> Bool[Array, " m"]:
        """False for a slope term that attributes, intercepts and earlier terms determine."""
        return independent_columns(self.covariance[:-1, :-1], self.squares[:-1], self.rows)

    def survives_float32(self, rows: int) -> bool:
        """Whether rounding that many ``rows`` cannot have mattered. Not for traced arrays."""
        gram = np.asarray(self.gram)
        squares = np.diag(gram) + self.mass @ self.means**2 / self.mass.sum()
        kept = np.append(self.kept, self.varying())
        bread = np.asarray(masked_inverse(gram[:-1, :-1], kept))
        coef = bread @ gram[:-1, -1]
        variance = max(gram[-1, -1] - gram[-1, :-1] @ coef, 0) / rows
        return survives_float32(np.asarray(squares), coef, bread, variance)

    def exact(self) -> Bool[Array, ""]:
        """Whether Rosen's regression fits exactly, up to single-precision storage of P′."""
        tolerance = max(1e-13, 20 * float(jnp.finfo(self.rows).eps))
        sigma = self.given(self.rosen_slope())[2]
        return sigma**2 <= tolerance * self.squares[-1]


def partial_out(
    terms: Sequence[Float[Array, " n"]],
    x: Float[Array, "n k"],
    weights: Float[Array, " n"],
    group: Int[Array, " n"],
    groups: int,
    noise: Float[Array, " n"] | None = None,
) -> Partialled:
    """Regress each of ``terms`` on ``x`` and ``groups`` intercepts (zero for none).

    ``noise`` is the variance of each row's error in the last term, which is taken out of its own.
    """
    k = x.shape[1]
    narrow = jnp.result_type(*terms)
    rows = (x, tuple(terms), weights, group)

    def joined(chunk: _Chunk) -> Array:
        columns = jnp.concatenate([chunk[0], jnp.stack(chunk[1], axis=1)], axis=1)
        return columns.astype(weights.dtype)

    def sums(chunk: _Chunk) -> Array:
        w = chunk[2][:, None]
        columns = jnp.concatenate([joined(chunk) * w, w], axis=1)
        return group_totals(columns, chunk[3], max(groups, 1))

    totals = accumulate(sums, rows)
    mass = totals[:, -1]
    means = divide(totals[:, :-1], mass[:, None]) if groups else jnp.zeros_like(totals[:, :-1])

    def cross_products(chunk: _Chunk) -> Array:
        centred = joined(chunk) - take(means, chunk[3])
        return (centred * chunk[2][:, None]).T @ centred

    gram = accumulate(cross_products, rows, 4 * CHUNK) / mass.sum()
    if noise is not None:
        gram = jnp.asarray(gram).at[-1, -1].add(-total(noise, weights) / mass.sum())
    squares = jax.lax.stop_gradient(jnp.diag(gram) + mass @ means**2 / mass.sum())
    kept = independent_columns(gram[:k, :k], squares[:k], narrow.type)
    coef = masked_inverse(gram[:k, :k], kept) @ gram[:k, k:]
    covariance = gram[k:, k:] - gram[k:, :k] @ coef
    # What the attributes explain to rounding error must not pass for variation.
    gone = jnp.diag(covariance) <= 500 * float(jnp.finfo(narrow).eps) * jnp.diag(gram)[k:]
    covariance = jnp.where(gone[:, None] | gone[None, :], 0, covariance)
    intercept = (means[:, k:] - means[:, :k] @ coef)[:groups]
    return Partialled(
        covariance, squares[k:], coef, intercept, kept, mass, means, gram, narrow.type
    )
