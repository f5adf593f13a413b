"""What a second stage must supply. Errors, welfare and the bootstrap follow from it."""

import abc
import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hedojax.core import Status, estimating, log_likelihood
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, RowFunction
from hedojax.core.likelihood import Density
from hedojax.core.partial_out import Partialled
from hedojax.demand.curves import Curve
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.inference.ratio import SlopeRatio
from hedojax.prices.influence import TwoStageErrors
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import FIRST, WHOLE, on_host

Details = TypeVar("Details")


class Identification(enum.Enum):
    """Where an estimator gets the slope from. That decides which checks apply."""

    NONE = enum.auto()  # it is assumed, or known to be biased
    LIKELIHOOD = enum.auto()  # how far it lies below P″, which every buyer's P″ bounds
    MOMENTS = enum.auto()  # the same, from means and variances alone
    INSTRUMENTS = enum.auto()
    UNKNOWN = enum.auto()  # the user's own function


@dataclass(frozen=True)
class Kind:
    """What kind of estimator one is.

    Attributes:
        title: for the summary.
        options: the fields of `Options` that it takes.
        regression: it uses a regression's small-sample corrections.
        shards: ``solve`` works on rows that are split over devices, or in single precision.
            Its details are then a `Partialled`.
        redundant: parameters may be unidentified at no cost to MWTP, as a network's are.
        at: overrides the first stage's own.
    """

    title: str
    options: tuple[str, ...] = ()
    identification: Identification = Identification.NONE
    regression: bool = False
    shards: bool = False
    redundant: bool = False
    at: str | None = None

    @property
    def recovers_slope(self) -> bool:
        """Whether it gives the true slope when its assumptions hold."""
        return self.identification is not Identification.NONE

    @property
    def likelihood(self) -> bool:
        """Whether every buyer's P″ bounds the slope."""
        return self.identification is Identification.LIKELIHOOD

    @property
    def structural(self) -> bool:
        """Whether it finds the slope by how far that lies below P″."""
        return self.likelihood or self.identification is Identification.MOMENTS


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
    attributes: list[str | None]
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
    return pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df", "p-value"])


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

    @property
    def intercept_count(self) -> int:
        """The number of intercepts to partial out, with their padding."""
        return self.groups if self.intercepts else 0

    @classmethod
    def arrange(cls, problem: Problem) -> Problem:
        """The buyers' arrays as this estimator needs them."""
        return problem

    @classmethod
    @abc.abstractmethod
    def build(cls, problem: Problem, options: Options) -> "Estimator":
        """The estimator for these data, or an error that says why there is none."""

    @abc.abstractmethod
    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Details] | None = None
    ) -> Solution[Details]:
        """Estimate, differentiably in the buyers and the weights. ``start`` is a `warm_start`."""

    def warm_start(self, solution: Solution[Details]) -> Solution[Details] | None:
        """Where `solve` should start under similar weights; None if it needs no start."""
        return None

    @abc.abstractmethod
    def moments(self, own: Parameters, buyer: Buyers, details: Details) -> Parameters:
        """Her equation for each parameter, scaled to be her score if the model holds."""

    def information(
        self, solution: Solution[Details], buyers: Buyers, weights: Array
    ) -> Float[Array, "p p"]:
        """Minus the Jacobian of the summed equations. An estimator may know a faster way."""
        jacobian, _, _ = estimating.summed_with_jacobian(
            self.equations(solution), solution.parameters, buyers, weights
        )
        return -jacobian

    def classical_meat(self, information: np.ndarray) -> np.ndarray | None:
        """Covariance of the summed equations under ``vcov="iid"``.

        None if the model does not give it. Even those errors are then robust.
        """
        return information

    def ratio(self, problem: Problem, options: Options) -> SlopeRatio | None:
        """The slope with its own covariance, if the equations do not show all its error."""
        return None

    def has_weak_instruments(self, problem: Problem, solution: Solution[Details]) -> bool:
        """If so the fit has its own warning, and its tastes are too wrong for the checks."""
        return False

    def log_likelihood(self, own: Parameters, buyer: Buyers) -> Float[Array, ""]:
        """Her log density of the amenity; NaN if the estimator has none."""
        return jnp.full((), jnp.nan, own.curve.dtype)

    def names(self, problem: Problem) -> Names:
        """By default the formula's terms, and one σ."""
        intercepts = problem.group_names if self.intercepts else []
        return Names([*problem.slope_names], problem.column_names, ["sigma"], [], intercepts)

    def report(self, parameters: Parameters) -> Parameters:
        """The parameters as they are shown. Intercepts stay as they are."""
        return parameters

    @property
    def title(self) -> str:
        """The method's name, for the summary."""
        return self.kind.title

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

        def solved(buyers: Buyers) -> Solution[Details]:
            weights = problem.weights if placement.devices else problem.resident_weights
            arguments = (self, buyers, weights)
            return on_host(placement.run(Estimator.solved, arguments, (WHOLE, FIRST, FIRST), WHOLE))

        if placement.mixed:
            found = solved(placement.in_precision(problem.buyers))
            partialled = cast(Partialled, found.details)
            if found.status == Status.OK and partialled.survives_float32(len(problem.rows)):
                return found
        return solved(problem.buyers)

    @compiled
    def solved(
        self, buyers: Buyers, weights: Array, start: Solution[Details] | None = None
    ) -> Solution[Details]:
        """`solve`, compiled."""
        return self.solve(buyers, weights, start)

    def equations(self, solution: Solution[Details]) -> RowFunction:
        """`moments` as a flat vector, in a form that compiled functions can take."""
        return jax.tree_util.Partial(_flat_moments, self, solution.details)

    def taste(self, own: Parameters, buyer: Buyers) -> Array:
        """Her taste ν: a number, or one for each amenity, in the units of the curve's left side."""
        nu = self.curve.taste(own.curve, buyer)
        return nu - own.intercept.reshape(nu.shape) if self.intercepts else nu

    def choice_density(self, own: Parameters, buyer: Buyers, tastes: Density) -> Float[Array, ""]:
        """`core.log_likelihood` of her choice, if ``tastes`` is the log density of her ν."""

        def form(gradient: Array, z: Array, x: Array) -> Array:
            return self.taste(own, buyer._replace(gradient=gradient, z=z, x=x))

        return log_likelihood(form, tastes, buyer.z, buyer.gradient, buyer.curvature, buyer.x)


@compiled
def information_at(
    estimator: Estimator[Details], solution: Solution[Details], buyers: Buyers, weights: Array
) -> Array:
    """Return the estimator's `information`, compiled."""
    return estimator.information(solution, buyers, weights)


def _flat_moments(
    estimator: Estimator[Details], details: Details, own: Parameters, buyer: Buyers
) -> Array:
    return estimator.curve.unbiased(lambda one: estimator.moments(own, one, details).flat(), buyer)
