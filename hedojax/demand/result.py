"""The result of `fit_mwtp`."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.likelihood import Likelihood, total_log_likelihood
from hedojax.demand.problem import Problem
from hedojax.demand.sampling import Sampling
from hedojax.demand.uncertainty import Uncertainty
from hedojax.demand.valuation import Valuation
from hedojax.demand.welfare import Change, Welfare
from hedojax.errors import CollinearityWarning, FormulaError, _warn
from hedojax.inference.dependence import is_indefinite, standard_errors, warn_indefinite
from hedojax.report import tables


class MWTPFit:
    """An estimated MWTP curve. Made by `fit_mwtp`.

    Coefficients are in money per year and unit of the amenity, per unit of their term.

    Attributes:
        formula, method, prices: as given.
        nobs: buyers used.
        dropped: the other rows, counted by reason.
    """

    def __init__(
        self,
        method: str,
        problem: Problem,
        sampling: Sampling,
        estimator: Estimator,
        solution: Solution,
        curve_names: list[str],
    ) -> None:
        self.formula, self.method, self.prices = problem.formula, method, problem.prices
        self.nobs, self.dropped = problem.nobs, problem.sample.dropped
        self._problem, self._sampling = problem, sampling
        self._estimator, self._solution = estimator, solution
        common, local = estimator.names(curve_names, problem.group_names)
        self._names = pd.Index(common + local, name="term")
        if not self._names.is_unique:
            clash = self._names[self._names.duplicated()][0]
            raise FormulaError(
                f"The term {clash!r} has the name of a parameter. Rename that column."
            )
        # Shown as slopes, attributes, intercepts, then the taste distribution.
        self._order = self._names.get_indexer(curve_names + local + common[len(curve_names) :])
        self._uncertainty = Uncertainty(problem, sampling, estimator, solution)
        self._collinear = ~self._uncertainty.free & self._names.isin(problem.attribute_names)
        self._notes = self._check() + self._uncertainty.notes

    @functools.cached_property
    @float64
    def loglik(self) -> float:
        """The maximised log-likelihood, Σ weight × log density of the amenity; NaN unless ML."""
        if not isinstance(self._estimator, Likelihood):
            return np.nan
        arrays = (self._problem.buyers, self._problem.weights)
        return float(total_log_likelihood(self._estimator, self._solution, *arrays))

    def coef(self) -> pd.Series:
        """Estimates: the slope under the amenity's name, attributes, intercepts and ``sigma``."""
        parameters = self._solution.parameters
        values = np.append(parameters.common, parameters.local)[: len(self._names)]
        values = np.where(self._collinear, np.nan, values)
        return pd.Series(values, self._names, name="Estimate").iloc[self._order]

    def vcov(self) -> pd.DataFrame:
        """Covariance matrix of `coef`."""
        covariance = self._uncertainty.covariance
        covariance = (covariance + covariance.T) / 2
        covariance[self._collinear], covariance[:, self._collinear] = np.nan, np.nan
        return pd.DataFrame(covariance, self._names, self._names).iloc[self._order, self._order]

    def se(self) -> pd.Series:
        """Standard errors of `coef`."""
        vcov = self.vcov()
        return pd.Series(standard_errors(np.diag(vcov)), vcov.index, name="Std. Error")

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, tests and 1 − alpha intervals, with a row a term."""
        clusters = self._sampling.clusters
        return tables.coefficient_table(self.coef(), self.se(), alpha, clusters and clusters - 1)

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 − alpha intervals: normal, or Student's t on the number of clusters less one."""
        return self.tidy(alpha)[tables.interval_names(alpha)]

    def summary(self) -> tables.Summary:
        """The model, the sample, what the errors include, the estimates and any cautions."""
        facts = {
            "Model": self.formula,
            "Prices": self.prices._describe(),
            "Buyers": self.nobs,
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": self._sampling.description,
        }
        if self._problem.flags:
            facts["Flagged"] = tables.describe_dropped(self._problem.flags)
        if not np.isnan(self.loglik):
            facts["Log-lik."] = f"{self.loglik:,.2f}"
        title = f"MWTP for {' and '.join(self._problem.amenities)}: {self._estimator.title}"
        return tables.summary(title, facts, [self.tidy().rename_axis(None)], self._notes)

    @float64
    def welfare(
        self, change: Any = None, *, scale: Any = None, to: Any = None, clip: bool = True
    ) -> Welfare:
        """Value a change in the amenity for each buyer, who stays in her house.

        Give one of the three, as a number or a column of the buyers' table.

        Args:
            change: add this to her level.
            scale: multiply her level by this; 0.7 is a 30% fall.
            to: her new level.
            clip: hold her MWTP at zero once it reaches zero.
        """
        problem = self._problem
        policy = Change.read(
            problem.sample, problem.amenities, problem.implicit.z, change, scale, to
        )
        return self._valuation().welfare(policy, bool(clip))

    @float64
    def plot(self, ax: Any = None, *, amenity: str | None = None, alpha: float = 0.05) -> Any:
        """Draw a typical buyer's MWTP curve, with a 1 − alpha band, and the gradient she faces.

        Returns the axes. ``amenity`` picks one of several.
        """
        return self._valuation().draw(ax, amenity, alpha)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _valuation(self) -> Valuation:
        return Valuation(self._problem, self._estimator, self._solution, self._uncertainty)

    def _check(self) -> list[str]:
        notes = []
        if self._collinear.any():
            lost = ", ".join(self._names[self._collinear])
            notes.append(f"Dropped as collinear with other terms or the intercepts: {lost}.")
            _warn(notes[-1], CollinearityWarning)
        if is_indefinite(self._uncertainty.covariance):
            notes.append(warn_indefinite(self._sampling.vcov))
        return notes
