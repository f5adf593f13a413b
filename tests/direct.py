"""Kernel estimators by direct sums, which the fast ones must equal."""

import itertools

import numpy as np


def local_rows(z, at, bandwidth, degree=1, weights=1.0):
    """For each point, the rows that turn outcomes into its level and slopes: (points, 1+d, n)."""
    z, at = z.reshape(len(z), -1), at.reshape(len(at), -1)
    d = z.shape[1]
    powers = [p[::-1] for p in itertools.product(range(degree + 1), repeat=d) if sum(p) <= degree]
    unit = np.minimum(bandwidth, z.std(axis=0))
    bandwidth = np.broadcast_to(bandwidth, at.shape)
    rows = []
    for point, h, scale in zip(at, bandwidth, np.broadcast_to(unit, at.shape), strict=True):
        root = np.sqrt(weights * np.exp(-(((z - point) / h) ** 2).sum(axis=1) / 2))
        design = np.column_stack(
            [(((z - point) / scale) ** p).prod(1) for p in sorted(powers, key=sum)]
        )
        rows.append(
            (np.linalg.pinv(design * root[:, None]) * root)[: d + 1] / np.r_[1, scale][:, None]
        )
    return np.array(rows)


def robinson(y, x, z, bandwidth, degree=1, weights=None):
    """Coefficients, and the outcome less the controls, with dummies written out in ``x``."""
    w = np.ones(len(y)) if weights is None else weights
    residual = np.sqrt(w)[:, None] * (np.eye(len(y)) - local_rows(z, z, bandwidth, degree, w)[:, 0])
    coef = np.linalg.lstsq(residual @ x, residual @ y)[0]
    return coef, y - x @ coef


def repeat_sales(sales, at, bandwidth, weights=1.0, degree=1):
    """Panel eq. 6 at each (z, time) of ``at``, from a table of house, time, z and price."""
    sales = sales[sales.duplicated("house", keep=False)].sort_values(["house", "time"])
    h = np.multiply(bandwidth, sales[["z", "time"]].std().to_numpy())
    values, later = sales[["z", "time", "price"]].to_numpy(), sales.duplicated("house").to_numpy()
    new, old = values[later], values[np.roll(later, -1)]
    step, slopes = new - old, []

    def polynomial(apart):
        z, t = apart.T
        return np.column_stack([z, t] if degree == 1 else [z, t, z * z, z * t, t * t])

    for point in at:
        kernels = np.exp(
            -(((new[:, :2] - point) / h) ** 2 + ((old[:, :2] - point) / h) ** 2).sum(1) / 2
        )
        x = polynomial(new[:, :2] - point) - polynomial(old[:, :2] - point)
        left = x.T * kernels * weights
        slopes.append(np.linalg.solve(left @ x, left @ step[:, 2])[0])
    return np.array(slopes)
