"""Inverse-distance weighting on a sphere or a plane."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from hedojax.core.arrays import Array
from hedojax.core.sums import at_once

NEARBY = 0.25  # a chord, in radii, up to which the series below is exact: about 1,600 km
_SERIES = [2 / (n**2 * math.comb(2 * n, n)) for n in range(8, 0, -1)]


def inverse_distance_mean(
    points: Float[Array, "n 3"],
    sites: Float[Array, "s 3"],
    totals: Float[Array, "periods s"],
    counts: Float[Array, "periods s"],
    power: float,
    surface: str,
) -> Float[Array, " n"]:
    """Each point's weighted mean of the readings, averaged over the periods.

    Points and sites are in the Earth's radii; ``totals`` and ``counts`` sum each site's readings.
    The ``surface`` is "plane", "sphere", or "nearby": a sphere with chords below `NEARBY`, where a
    series can replace the slow arcsine.
    """

    readings = jnp.concatenate([totals, counts])

    def at(point: Array) -> Array:
        chord = sum((sites[:, i] - point[i]) ** 2 for i in range(3))  # squared, as is the arc
        if surface == "plane":
            arc = jnp.asarray(chord)
        elif surface == "nearby":
            arc = functools.reduce(
                lambda value, c: (value + c) * chord, _SERIES, jnp.zeros_like(chord)
            )
        else:
            arc = (2 * jnp.arcsin(jnp.minimum(jnp.sqrt(chord) / 2, 1))) ** 2
        on_top = arc < 1e-20  # within a millimetre
        arc = jnp.where(on_top, jnp.inf, arc)
        if power in (1, 2):
            weights = 1 / arc if power == 2 else jax.lax.rsqrt(arc)
        else:  # relative to the nearest site, so that no power overflows
            weights = jnp.exp(-power / 2 * jnp.log(arc / jnp.minimum(arc.min(), 10)))
        above, below = jnp.split(readings @ jnp.where(on_top, 1e100, weights), 2)
        return (above / below).mean()

    return jax.lax.map(at, points, batch_size=at_once(512 if len(sites) < 1024 else 16))
