"""What a second stage must supply. Errors, welfare and the bootstrap follow from it."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hedojax.core import estimating, log_likelihood
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, RowFunction
from hedojax.core.likelihood import Density
from hedojax.demand.curves import Curve
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.prices.influence import TwoStageErrors
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import FIRST, WHOLE, on_host

Details = TypeVar("Details")


@dataclass(frozen=True)
class Kind:
    """What kind of estimator one is.

    Attributes:
        title: for the summary.
        options: the fields of `Options` that it takes.
        likelihood: every buyer's P″ bounds the slope.
        regression: it uses a regression's small-sample corrections.
        structural: it finds the slope by how far that lies below P″.
        instrumented: it finds the slope by instruments.
        compares_markets: buyers with different intercepts must count as different markets.
        warm_starts: ``solve`` uses its ``start``.
        shards: ``solve`` works on rows that are split over devices, or in single precision.
        roomy: an attribute that is all zero changes nothing, so formulas can share one width.
        redundant: parameters may be unidentified at no cost to MWTP, as a network's are.
        classical: its model gives its equations' variance. If not, even "iid" errors are robust.
        at: overrides the first stage's own.
    """

    title: str
    options: tuple[str, ...] = ()
    likelihood: bool = False
    regression: bool = False
    structural: bool = False
    instrumented: bool = False
    compares_markets: bool = False
    warm_starts: bool = False
    shards: bool = False
    roomy: bool = False
    redundant: bool = False
    classical: bool = True
    at: str | None = None

    @property
    def recovers_slope(self) -> bool:
        """Whether it gives the true slope when its assumptions hold."""
        return self.structural or self.instrumented


class Solution(NamedTuple, Generic[Details]):
    """What `Estimator.solve` returns.

    Attributes:
        free: false for each parameter that was held fixed, dropped as collinear or is padding.
        status: a `Status` value.
        details: whatever the estimator's own methods need.
    """

    parameters: Parameters
    free: Parameters
    status: Int[Array, ""]
    details: Details


class Names(NamedTuple):
    """The parameters' names. The curve's are its slopes' and then its attributes'."""

    slopes: list[str | None]  # None for one that is not to be shown
    attributes: list[str]
    sigma: list[str]
    shape: list[str]
    intercept: list[str]


class Test(NamedTuple):
    """A test of a hypothesis, with its degrees of freedom."""

    statistic: float
    df: float
    p_value: float


def table_of_tests(tests: Mapping[str, Test]) -> pd.DataFrame:
    """A row for each test."""
    rows = [tuple(test) for test in tests.values()]
    return pd.DataFrame(rows, list(tests), ["statistic", "df", "p-value"])


class Estimator(eqx.Module, Generic[Details]):
    """A pure function of buyers and weights, defined by one estimating equation per parameter.

    In each method that takes one ``buyer``, ``own`` is the parameters that she touches.

    Attributes:
        groups: rows of intercepts, padded.
        intercepts: whether each group has an intercept.
    """

    kind: ClassVar[Kind]

    curve: Curve
    groups: int = eqx.field(static=True)
    intercepts: bool = eqx.field(static=True)

    @classmethod
    @abc.abstractmethod
    def build(cls, problem: Problem, options: Options) -> "Estimator":
        """The estimator for these data, or an error that says why there is none."""

    @abc.abstractmethod
    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Details] | None = None
    ) -> Solution[Details]:
        """Estimate. ``start`` is the solution under similar weights, which a solver may use."""

    @abc.abstractmethod
    def moments(self, own: Parameters, buyer: Buyers, details: Details) -> Parameters:
        """Her equation for each parameter, scaled to be her score if the model holds."""

    def information(
        self, solution: Solution[Details], buyers: Buyers, weights: Array
    ) -> Float[Array, "p p"]:
        """Minus the Jacobian of the summed equations. An estimator may know a faster way."""
        return -estimating.jacobian(self.equations(solution), solution.parameters, buyers, weights)

    def classical_meat(self, information: np.ndarray) -> np.ndarray:
        """Covariance of the summed equations under ``vcov="iid"``."""
        return information

    def log_likelihood(self, own: Parameters, buyer: Buyers) -> Float[Array, ""]:
        """Her log density of the amenity; NaN if the estimator has none."""
        return jnp.full((), jnp.nan, own.curve.dtype)

    def names(self, problem: Problem) -> Names:
        """By default the formula's terms, and one σ."""
        intercepts = problem.group_names if self.intercepts else []
        return Names([*problem.slope_names], problem.attribute_names, ["sigma"], [], intercepts)

    def report(self, parameters: Parameters) -> Parameters:
        """The parameters as they are shown. Intercepts stay as they are."""
        return parameters

    def facts(self) -> dict[str, str]:
        """Lines for the summary."""
        return {}

    def check(self, problem: Problem, solution: Solution[Details]) -> list[str]:
        """Raise or warn about a solution, and return notes for the summary."""
        return []

    def tests(
        self, problem: Problem, solution: Solution[Details], errors: TwoStageErrors
    ) -> dict[str, Test]:
        """The estimator's own tests, by name."""
        return {}

    def estimate(self, problem: Problem, options: Options) -> Solution[Details]:
        """`solve` on the user's data, as NumPy arrays."""
        if not self.kind.shards:
            return on_host(self.solved(problem.buyers, problem.weights, None))
        placement = options.placement
        arguments = (self, placement.in_precision(problem.buyers), problem.weights)
        layout = (WHOLE, FIRST, FIRST)
        return on_host(placement.run(_solved_afresh, arguments, layout, WHOLE))

    @compiled
    def solved(
        self, buyers: Buyers, weights: Array, start: Solution[Details] | None
    ) -> Solution[Details]:
        """`solve`, compiled."""
        return self.solve(buyers, weights, start)

    def equations(self, solution: Solution[Details]) -> RowFunction:
        """`moments` as a flat vector, in a form that compiled functions can take."""
        return jax.tree_util.Partial(_flat_moments, self, solution.details)

    def taste(self, own: Parameters, buyer: Buyers) -> Array:
        """Her ν."""
        nu = self.curve.taste(own.curve, buyer)
        return nu - own.intercept.reshape(nu.shape) if self.intercepts else nu

    def choice_density(self, own: Parameters, buyer: Buyers, tastes: Density) -> Float[Array, ""]:
        """`core.log_likelihood` of her choice, if ``tastes`` is the log density of her ν."""

        def form(gradient: Array, z: Array, x: Array) -> Array:
            return self.taste(own, buyer._replace(gradient=gradient, z=z, x=x))

        return log_likelihood(form, tastes, buyer.z, buyer.gradient, buyer.curvature, buyer.x)


def _solved_afresh(
    estimator: Estimator[Details], buyers: Buyers, weights: Array
) -> Solution[Details]:
    """With the weights last, as `Placement.run` needs them."""
    return estimator.solved(buyers, weights, None)


def _flat_moments(
    estimator: Estimator[Details], details: Details, own: Parameters, buyer: Buyers
) -> Array:
    return estimator.moments(own, buyer, details).flat()
