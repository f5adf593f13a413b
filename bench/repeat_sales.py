import functools
import warnings

import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import at_most, faster, heading, measure

BANDWIDTH = np.array([0.5, 0.5])


def direct(sales: pd.DataFrame, points: np.ndarray) -> np.ndarray:
    """Panel eq. 6, with everything that does not depend on the point taken out of the loop."""
    values = sales[["z", "time", "price"]].to_numpy()
    later = sales.duplicated("house").to_numpy()
    new, old, h = (
        values[later],
        values[np.roll(later, -1)],
        BANDWIDTH * values[:, :2].std(0, ddof=1),
    )
    (dz, dt, dp), (z, t) = (new - old).T, ((new + old)[:, :2] / 2 / h).T.copy()
    products = np.array([dz * dz, dz * dt, dt * dt, dz * dp, dt * dp])
    products *= np.exp(-((dz / h[0]) ** 2 + (dt / h[1]) ** 2) / 4)
    sums = np.array([products @ np.exp(-((z - a) ** 2) - (t - b) ** 2) for a, b in points / h])
    zz, zt, tt, zp, tp = sums.T
    return (tt * zp - zt * tp) / (zz * tt - zt**2)


def run(scale: float) -> None:
    random, n = np.random.default_rng(0), int(277_000 * scale) // 2
    first = random.integers(1991, 2003, n)
    time = np.column_stack([first, random.integers(first + 1, 2004)]).ravel()
    z = 8 * random.beta(2, 3, 2 * n)
    price = 4e5 * np.exp(-z / 20) + 1e4 * (time - 1991) + random.normal(0, 2e4, 2 * n)
    sales = pd.DataFrame({"house": np.arange(2 * n) // 2, "time": time, "z": z, "price": price})
    heading(f"Repeat sales: gradients at all of {len(sales):,} sales over 13 years")

    def fit(se: bool, bandwidth: object = BANDWIDTH) -> np.ndarray:
        names = {"price": "price", "amenity": "z", "house": "house", "time": "time"}
        prices = hj.fit_repeat_sales(sales, bandwidth=bandwidth, degree=1, **names)
        return prices.gradient(sales, se=se)["gradient"].to_numpy()

    warnings.simplefilter("ignore", hj.ExtrapolationWarning)
    ours = measure("hedojax, frame to gradients", lambda: fit(False), 3)
    at_most(measure("hedojax, with pointwise errors", lambda: fit(True), 1), ours, 3)
    for rule in ("one-sign", "cv"):
        search = functools.partial(fit, False, rule)
        at_most(measure(f"hedojax, with a search by {rule!r}", search, 1), ours, 5)
    points, name = (
        sales[["z", "time"]].to_numpy()[:2000],
        "NumPy loop, timed on 2,000 points and scaled up",
    )
    peer = measure(name, lambda: direct(sales, points), 1, times=len(sales) / len(points))
    np.testing.assert_allclose(ours.result[:2000], peer.result, rtol=1e-8)
    faster(ours, peer, 100)
