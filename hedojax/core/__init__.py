"""Pure JAX estimators: functions of arrays and row weights, safe under jit, vmap and grad.

Everything here follows its inputs' dtype and returns a status instead of raising. The names in
``__all__`` are public; the modules behind them are not.
"""

from hedojax.core.absorb import FixedEffects
from hedojax.core.concave import LinearSolution, fit_linear_mwtp
from hedojax.core.forms import LinearMWTP
from hedojax.core.kernel import kernel_cells
from hedojax.core.likelihood import log_likelihood
from hedojax.core.panel import HouseholdCurves, household_curves
from hedojax.core.price_function import price_derivatives
from hedojax.core.regression import LeastSquares, least_squares
from hedojax.core.smoother import LocalPolynomial, local_polynomial
from hedojax.core.sorting import Moves, re_sort
from hedojax.core.status import Status
from hedojax.core.tastes import Normal, SinhArcsinh, StudentT
from hedojax.core.welfare import curve_welfare, linear_welfare

__all__ = [
    "FixedEffects",
    "HouseholdCurves",
    "LeastSquares",
    "LinearMWTP",
    "LinearSolution",
    "LocalPolynomial",
    "Moves",
    "Normal",
    "SinhArcsinh",
    "Status",
    "StudentT",
    "curve_welfare",
    "fit_linear_mwtp",
    "household_curves",
    "kernel_cells",
    "least_squares",
    "linear_welfare",
    "local_polynomial",
    "log_likelihood",
    "price_derivatives",
    "re_sort",
]
