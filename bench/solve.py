from typing import Any

import jax
import numpy as np

import hedojax as hj
from bench import peers, workload
from bench.timing import faster, heading, measure


def arrays(scale: float) -> tuple[Any, ...]:
    """z, P′, P″, the attributes (k × n) and the market."""
    sales, buyers = workload.tables(scale)
    gradient, curvature = workload.fit_prices(sales).gradient(buyers, se=False).to_numpy().T.copy()
    x = np.array([buyers["income"], *(buyers["race"].cat.codes == j for j in (1, 2, 3))], float)
    return (
        buyers["crime"].to_numpy(),
        gradient,
        curvature,
        x,
        buyers["year"].to_numpy(np.int32) - 1994,
    )


def run(scale: float) -> None:
    z, gradient, curvature, x, market = arrays(scale)
    heading(f"The solve alone: {len(z):,} buyers, arrays to slope")
    with jax.enable_x64(True):
        inputs = jax.device_put((z, gradient, curvature, x.T, np.ones(len(z)), market))
        fit = jax.jit(hj.core.fit_linear_mwtp, static_argnums=6)
        ours = measure("hedojax.core", lambda: float(fit(*inputs, 14).slope), 15)
    market = market.astype(np.intp)
    peer = measure(
        "NumPy, concentrated", lambda: peers.concentrated(z, gradient, curvature, x, market), 15
    )
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-9)
    faster(ours, peer, 2)
