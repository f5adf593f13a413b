"""Each kernel's time, as a multiple of reading its input once."""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.timing import heading
from hedojax import core


def best(function: Callable[..., Any], *inputs: Any) -> float:
    compiled = jax.jit(function)
    return min(timeit.repeat(lambda: jax.block_until_ready(compiled(*inputs)), number=1, repeat=6))


def run(scale: float) -> None:
    jax.config.update("jax_enable_x64", True)
    large = jnp.ones(2**27)
    speed = large.nbytes / best(jnp.dot, large, large)
    heading(f"Kernels against the measured memory bandwidth, {speed / 1e9:.1f} GB/s")
    random, n = np.random.default_rng(0), int(2**20 * scale)
    z, y, w = random.uniform(1, 2, (3, n))
    x, tract = random.normal(size=(7, n)), random.integers(578, size=n, dtype=np.int32)
    cells = core.kernel_cells(z, 0.1)
    kernels: dict[str, tuple[Any, ...]] = {
        "least squares, 7 columns and 578 effects": (
            lambda y, x, w, t: core.least_squares(y, x.T, w, core.FixedEffects((t,), (578,))).coef,
            *(y, x, w, tract),
        ),
        "likelihood, 4 attributes and 14 intercepts": (
            lambda *a: core.fit_linear_mwtp(*a, 14).slope,
            *(z, y, w / 10, x[:4].T, w, tract % 14),
        ),
        "local-linear fit": (
            lambda z, y, w: core.local_polynomial(z, y, 0.1, w, cells=cells),
            z,
            y,
            w,
        ),
        "local-linear gradients": (
            core.LocalPolynomial.gradient,
            core.local_polynomial(z, y, 0.1),
            z,
        ),
        "households' lines": (
            lambda z, y, h: core.household_curves(z[:, None], y, h, n // 2).coef,
            *(z, y, np.arange(n, dtype=np.int32) // 2),
        ),
        "linear welfare": (lambda y, z: core.linear_welfare(y, -0.1, z).mean(), y, z),
    }
    for name, (function, *inputs) in kernels.items():
        inputs = jax.device_put(inputs)
        seconds, size = best(function, *inputs), sum(a.nbytes for a in jax.tree.leaves(inputs))
        print(f"  {name:<58} {1000 * seconds:7.1f} ms  {seconds * speed / size:6.1f} passes")
