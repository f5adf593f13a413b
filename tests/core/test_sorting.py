"""`core.re_sort`, against exact assignment and against the host's faster form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, linprog

from hedojax import core
from hedojax.analysis.ranking import Ranking

SLOPE = -2.0


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def market(seed, n=60):
    """Levels with ties, gradients that rise with taste, and gains and losses."""
    random = np.random.default_rng(seed)
    levels = random.integers(0, 15, n).astype(float)
    gradient = 10 + 0.3 * levels + random.uniform(0, 0.5, n)
    new = levels + random.choice([0, 0, 0, -3.5, 6], n)
    return levels, new, gradient, random.uniform(0.2, 3, n), random.integers(0, 3, n)


def total(moves, levels, new, gradient):
    step = jnp.asarray(new)[moves.home] - levels[moves.household]
    return moves.weight @ core.linear_welfare(gradient[moves.household], SLOPE, step, clip=False)


def table(levels, new, gradient):
    step = new[None] - levels[:, None]
    return step * (gradient[:, None] + SLOPE * step / 2)


@pytest.mark.parametrize("seed", range(4))
def test_it_is_the_best_assignment(seed):
    levels, new, gradient, weights, groups = market(seed)
    values = table(levels, new, gradient)
    best = values[linear_sum_assignment(values, maximize=True)].sum()
    assert total(core.re_sort(levels, new, gradient), levels, new, gradient) == pytest.approx(best)

    n = len(levels)
    sums = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    bounds = [(0, None if same else 0) for same in (groups[:, None] == groups).ravel()]
    plan = linprog(-values.ravel(), A_eq=sums, b_eq=np.tile(weights, 2), bounds=bounds)
    moves = jax.jit(core.re_sort)(levels, new, gradient, weights, groups)
    assert total(moves, levels, new, gradient) == pytest.approx(-plan.fun)
    assert_allclose(np.bincount(moves.household, moves.weight), weights)
    assert_allclose(np.bincount(moves.home, moves.weight), weights)

    host, _ = Ranking.of(levels, new, gradient, weights, groups, None).moves(weights)
    assert total(host, levels, new, gradient) == pytest.approx(-plan.fun)


def test_derivatives_in_the_weights_and_the_policy():
    levels, new, gradient, weights, groups = market(9)
    new = new + np.linspace(0, 0.01, len(new))  # tied homes are a kink
    arrays = jnp.asarray(levels), jnp.asarray(gradient)

    def value(weights, new):
        return total(
            core.re_sort(levels, new, gradient, weights, groups), arrays[0], new, arrays[1]
        )

    in_weights, in_new = map(np.asarray, jax.grad(value, (0, 1))(weights, new))
    way = np.random.default_rng(0).normal(size=len(new)) * 1e-7
    assert 2 * in_weights @ way == pytest.approx(
        float(value(weights + way, new) - value(weights - way, new)), rel=1e-4
    )
    assert 2 * in_new @ way == pytest.approx(
        float(value(weights, new + way) - value(weights, new - way)), rel=1e-4
    )


def test_it_follows_its_inputs_dtype():
    levels, new, gradient, weights, _ = (np.float32(one) for one in market(0))
    assert core.re_sort(levels, new, gradient, weights).weight.dtype == np.float32
