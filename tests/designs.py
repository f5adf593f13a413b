"""Small data sets with a known truth, and plain NumPy estimators to check against."""

import functools
import io
import pickle

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import hedojax as hj

PRICES = "log(price) ~ crime + sqft + baths | tract"
MWTP = "crime ~ income + C(race) | year"
UNTIDY = "crime ~ income"  # for simulate.markets
ODD = r"=1+<b>&\input{x}$^$"  # text that a spreadsheet, a browser or LaTeX would run
KNOWN = hj.known_prices("gradient", "curvature", market="market")


fit_published = functools.partial(hj.fit_mwtp, published=True)


def fit_prices(sales, formula=PRICES, **options):
    options = {"amenity": "crime", "market": "year", "annualize": 0.05, **options}
    return hj.fit_prices(formula, sales, **options)


def untidy_prices(sales, formula="log(price) ~ crime + log(size)", **options):
    return fit_prices(sales, formula, **{"market": "market", **options})


def repickled(result):
    """A copy through pickle, which must meet no JAX array: those come back in single precision."""

    class Checking(pickle.Pickler):
        def persistent_id(self, value):
            assert not isinstance(value, jax.Array)

    stream = io.BytesIO()
    Checking(stream).dump(result)
    return pickle.loads(stream.getvalue())


def linear_markets(n=1000, markets=5, seed=0, slope=-0.3, gamma=3):
    """The papers' design, with one attribute: P′ = b1 + b2·z and MWTP = 3 + slope·z + x/2 + ν."""
    random = np.random.default_rng(seed)
    market = np.arange(n) % markets
    u = 2 * (market + 1) / (markets + 1) - 1
    b1, b2 = 2 + 0.3 * gamma * u, 0.7 + 0.15 * gamma * u
    x = random.normal(size=n)
    z = (3 + x / 2 + random.normal(0, 0.5, n) - b1) / (b2 - slope)
    columns = {"z": z, "x": x, "market": market, "gradient": b1 + b2 * z, "curvature": b2}
    return pd.DataFrame({**columns, "price": 10 + b1 * z + b2 * z**2 / 2})


def numpy_ml(z, gradient, curvature, x, weights=None):
    """Slope, coefficients and σ from a root of the concentrated score."""
    w = np.ones(len(z)) if weights is None else weights
    both = np.column_stack([z, gradient])
    coef = np.linalg.solve((x.T * w) @ x, (x.T * w) @ both)
    rz, rg = (both - x @ coef).T

    def score(a):
        nu = rg - a * rz
        return w @ (nu * rz) / (w @ nu**2) - np.average(1 / (curvature - a), weights=w)

    top, unit = curvature.min(), rg.std() / rz.std()
    a = optimize.brentq(score, top - 1e3 * unit, top - 1e-10 * unit, xtol=1e-15, rtol=1e-15)
    return a, coef @ [-a, 1], np.sqrt(np.average((rg - a * rz) ** 2, weights=w))


def curved_markets(nu, mwtp=lambda z, x, nu: 3 - 0.3 * z + x / 2 + nu, order=1):
    """Five markets with P′ = c·exp(k·z), and buyers where that crosses their MWTP."""
    market, x = np.arange(len(nu)) % 5, np.random.default_rng(99).uniform(-1, 1, len(nu))
    c, k = 1.5 + market / 4, 0.25 + order * (market - 2) / 20
    low, high = np.full(len(nu), -6.0), np.full(len(nu), 15.0)
    for _ in range(60):
        z = (low + high) / 2
        more = mwtp(z, x, nu) > c * np.exp(k * z)
        low, high = np.where(more, z, low), np.where(more, high, z)
    columns = {"gradient": c * np.exp(k * z), "curvature": c * k * np.exp(k * z)}
    return pd.DataFrame({"z": z, "x": x, "market": market, **columns})
