"""What single precision can lose, and how to keep or notice it."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from hedojax.generics import P, Result

_EPS = float(np.finfo(np.float32).eps) / 2  # the most that rounding changes a number, as a share
_OF_A_COLUMN = 1e-4  # of what the other columns leave of it
_OF_AN_ERROR = 0.05  # the most that a coefficient may move, in standard errors


def full_products(function: Callable[P, Result]) -> Callable[P, Result]:
    """Ask for all 24 bits in float32 matrix products. By default a GPU may use only 10."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Result:
        leaves = jax.tree.leaves((args, kwargs))
        single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in leaves)
        if not single and jax.dtypes.canonicalize_dtype(float) == np.float64:
            return function(*args, **kwargs)
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def survives_float32(
    squares: Float[np.ndarray, " k+1"],
    coef: Float[np.ndarray, " k"],
    bread: Float[np.ndarray, "k k"],
    variance: float,
) -> bool:
    """Whether a regression on rounded rows is sure to be as good as one on the originals.

    Args:
        squares: each regressor's sum of squares about zero, and then the outcome's.
        bread: the inverse of the regressors' cross-products, net of any effects. A column that was
            left out has zeros, and fails unless it is itself zero, as rounding may be the cause.
        variance: of the residuals, on the scale at which the errors are its root times bread's.
    """
    inflation = squares[:-1] * np.diag(bread)
    if ((inflation == 0) & (squares[:-1] > 0)).any():
        return False
    in_residuals = _EPS * np.sqrt(squares) @ np.abs(np.append(coef, 1))
    distinct = (_EPS**2 * inflation <= _OF_A_COLUMN**2).all()
    return bool(distinct and in_residuals <= _OF_AN_ERROR * np.sqrt(variance))
