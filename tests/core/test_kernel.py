"""Local-polynomial regression, against direct sums and statsmodels."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from statsmodels.nonparametric.kernel_regression import KernelReg

from hedojax import core
from tests import direct

pytestmark = pytest.mark.usefixtures("strict")


def sample(n=5000, d=1, tail=0.3):
    random = np.random.default_rng(0)
    z = 100 * random.lognormal(0, tail, (n, d))
    signal = np.sin(z / 40).prod(axis=1)[:, None] + z[:, :1] / 50
    y = 50 + signal * [1, -3] + random.normal(size=(n, 2))
    at = np.quantile(z, np.linspace(0.002, 0.998, 25), axis=0)
    at[:, 1:] = random.permutation(at[:, 1:])
    return z, y, random.exponential(size=n), at


def close(ours, reference, tolerance=1e-8):
    assert_allclose(ours, reference, rtol=0, atol=tolerance * np.abs(reference).max())


@pytest.mark.parametrize(
    ("d", "degree", "tail", "width"),
    [
        (1, 1, 0.3, 2.15),
        (1, 1, 0.3, 1e6),
        (1, 1, 1.5, 0.2),
        (1, 1, 0.3, 0.03),
        (1, 2, 1.0, 0.5),
        (1, 3, 0.3, 0.3),
        (1, 3, 0.3, 50),
        (2, 1, 0.3, 0.5),
        (2, 3, 0.3, 1.0),
    ],
)
def test_equals_direct_sums(d, degree, tail, width):
    z, y, w, at = sample(d=d, tail=tail)
    h = width * z.std(axis=0) * np.array([1, 1.3])[:d]
    fit = core.local_polynomial(z, y, h, w, degree=degree)
    reference = direct.local_rows(z, at, h, degree, w) @ y
    close(fit.level(at) - 50, reference[:, 0] - 50)
    close(fit.gradient(at), reference[:, 1:].swapaxes(1, 2))


def test_curvature_is_the_derivative_of_the_gradient():
    z, y, w, at = sample()
    fit, step = core.local_polynomial(z[:, 0], y[:, 0], 10.0, w), 1e-3
    ahead, behind = (
        direct.local_rows(z, at + s, 10.0, 1, w)[:, 1] @ y[:, 0] for s in (step, -step)
    )
    close(fit.curvature(at[:, 0]), (ahead - behind) / (2 * step), 1e-7)


def test_equals_statsmodels():
    z, y, _, at = sample(1000)
    level, slope = KernelReg(y[:, 0], z, "c", bw=[15.0]).fit(at)
    fit = core.local_polynomial(z[:, 0], y[:, 0], 15.0)
    close(fit.level(at[:, 0]), level)
    close(fit.gradient(at[:, 0]), slope[:, 0])


@pytest.mark.slow
def test_derivatives_in_point_weights_and_bandwidth():
    z, y, w, at = sample(300)
    cells = core.kernel_cells(z, 14.0)

    @jax.jit
    def gradient(point, weights, bandwidth):
        return core.local_polynomial(z, y, bandwidth, weights, cells=cells).gradient(point)

    check_grads(gradient, (at, w + 0.1, 15.0), order=1)


def test_undetermined_points_and_too_few_cells_give_nan():
    z, y, _, _ = sample()
    z, y = np.append(z, 1000), np.append(y[:, 0], 0)
    gradient = core.local_polynomial(z, y, 10.0).gradient(np.array([100.0, 700, 1000, -500]))
    assert np.isnan(gradient).tolist() == [False, True, True, True]
    assert np.isnan(core.local_polynomial(z, y, 10.0, cells=(16,)).gradient(np.median(z) / 2))
