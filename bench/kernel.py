import jax
import numpy as np
import pandas as pd
from statsmodels.nonparametric.kernel_regression import KernelReg

import hedojax as hj
from bench.timing import at_most, faster, heading, measure

BANDWIDTH = 0.3


def sales(n: float) -> pd.DataFrame:
    random = np.random.default_rng(0)
    z = random.beta(2, 3, int(n))
    return pd.DataFrame({"z": z, "price": np.sin(4 * z) + random.normal(0, 0.3, int(n))})


def gradients(table: pd.DataFrame, se: bool = False) -> np.ndarray:
    prices = hj.fit_prices(f"price ~ smooth(z, {BANDWIDTH})", table, amenity="z")
    return prices.gradient(table, se=se)["gradient"].to_numpy()


def direct(z: np.ndarray, y: np.ndarray, at: np.ndarray, h: float, w: float = 1.0) -> np.ndarray:
    u = z[None] - at[:, None]
    k = np.exp(-0.5 * (u / h) ** 2)
    s0, s1, s2 = ((k * u**j * w).sum(axis=1) for j in range(3))
    return (s0 * ((k * u) @ y) - s1 * (k @ y)) / (s0 * s2 - s1**2)


def binned(z: np.ndarray, y: np.ndarray, h: float, points: int = 401) -> np.ndarray:
    """Slopes at every row, by linear binning and linear interpolation."""
    grid = np.linspace(z.min(), z.max(), points)
    position = (z - grid[0]) / (grid[1] - grid[0])
    left = np.minimum(position.astype(int), points - 2)
    right = position - left
    w, wy = (
        np.bincount(left, v * (1 - right), points) + np.bincount(left + 1, v * right, points)
        for v in (1.0, y)
    )
    slopes = direct(grid, wy, grid, h, w)
    return slopes[left] * (1 - right) + slopes[left + 1] * right


def run(scale: float) -> None:
    small, large = sales(1e5 * scale), sales(1e6 * scale)
    z, y = small.to_numpy().T.copy()
    heading(f"Kernel gradients at all of {len(z):,} sales")
    default = measure("hedojax, frame to gradients and errors", lambda: gradients(small, se=True))
    ours = measure("hedojax, without errors", lambda: gradients(small))
    model = KernelReg(y, z, "c", bw=[BANDWIDTH * z.std(ddof=1)], rng=0)
    name = "KernelReg, without errors, timed on 200 points and scaled up"
    peer = measure(name, lambda: model.fit(z[:200])[1][:, 0], 2, times=len(z) / 200)
    np.testing.assert_allclose(default.result[:200], peer.result, atol=1e-8)
    faster(default, peer, 300)

    z, y = large.to_numpy().T.copy()
    h = BANDWIDTH * z.std(ddof=1)
    heading(f"Kernel gradients at all of {len(z):,} sales")
    framed = measure("hedojax, frame to gradients", lambda: gradients(large))
    with jax.enable_x64(True):
        fit = hj.core.local_polynomial
        core = measure("hedojax.core, arrays", lambda: np.asarray(fit(z, y, h).gradient(z)))
    peer = measure("NumPy linear binning on 401 points, arrays", lambda: binned(z, y, h))
    exact = direct(z, y, z[:30], h)
    for timing in (framed, core, peer):
        print(f"  largest error, {timing.name}: {np.abs(timing.result[:30] - exact).max():.1e}")
    at_most(framed, peer, 10)
    at_most(core, peer, 10)
    heading("Ten times the rows, frame to gradients")
    at_most(framed, ours, 12)
