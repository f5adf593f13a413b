"""The result of `fit_mwtp`."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.demand import cautions
from hedojax.demand import estimator as shared
from hedojax.demand.curves import ByMarket, Custom
from hedojax.demand.diagnosis import Diagnosis
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.problem import Problem
from hedojax.demand.profile import Profile, profile_of
from hedojax.demand.redraw import RedrawMWTP
from hedojax.demand.sampling import Sampling
from hedojax.demand.uncertainty import Uncertainty
from hedojax.demand.valuation import Valuation
from hedojax.demand.welfare import Change, Welfare
from hedojax.errors import CollinearityWarning, FormulaError, OptionError, _warn
from hedojax.inference.dependence import is_indefinite, standard_errors, warn_indefinite
from hedojax.report import export, tables


class MWTPFit(tables.Printable, export.Tabular):
    """An estimated MWTP curve. Made by `fit_mwtp`.

    Coefficients are in money per year and unit of the amenity, per unit of their term; in the
    multiplicative form they are elasticities and log points.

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
    ) -> None:
        self.formula, self.method, self.prices = problem.formula, method, problem.prices
        self.nobs, self.dropped = problem.nobs, problem.sample.dropped
        self._problem, self._sampling = problem, sampling
        self._estimator, self._solution = estimator, solution
        common, local = estimator.names(problem)
        # Shown as slopes, attributes, intercepts, then the taste distribution.
        k, c, names = estimator.curve.size, len(common), common + local
        self._order = [i for i in (*range(k), *range(c, len(names)), *range(k, c)) if names[i]]
        self._names = pd.Index([names[i] for i in self._order], name="term")
        if not self._names.is_unique:
            clash = self._names[self._names.duplicated()][0]
            raise FormulaError(
                f"The term {clash!r} has the name of a parameter. Rename that column."
            )
        self._notes = estimator.check(problem, solution)
        self._uncertainty = Uncertainty(problem, sampling, estimator, solution)
        attributes = np.zeros(len(names), bool)
        if not isinstance(estimator.curve, Custom | ByMarket):
            attributes[k - len(problem.attribute_names) * len(problem.amenities) : k] = True
        self._collinear = (attributes & ~self._uncertainty.free)[self._order]
        self._coef, self._vcov = self._as_reported()
        self._notes += self._check() + self._uncertainty.notes
        covariance = self._uncertainty.covariance
        self._notes += cautions.weak_identification(problem, estimator, solution, covariance)

    @functools.cached_property
    @float64
    def loglik(self) -> float:
        """The maximised log-likelihood, Σ weight × log density of the amenity; NaN unless ML."""
        arrays = (self._problem.buyers, self._problem.weights)
        return float(shared.log_likelihood(self._estimator, self._solution, *arrays))

    @functools.cached_property
    @float64
    def tests(self) -> pd.DataFrame:
        """The method's own tests: GMM's over-identification test, or the first-stage F."""
        found = self._estimator.tests(self._problem, self._solution, self._uncertainty.influence)
        return pd.DataFrame(found.values(), list(found), ["statistic", "df", "p-value"])

    @property
    def form(self) -> Any:
        """The module given as ``form=``, holding its estimates; otherwise None."""
        curve, common = self._estimator.curve, self._solution.parameters.common
        return curve.form.filled(common[: curve.size].copy()) if isinstance(curve, Custom) else None

    def coef(self) -> pd.Series:
        """Estimates: the slope under the amenity's name, attributes, intercepts and ``sigma``."""
        return pd.Series(self._coef, self._names, name="Estimate", copy=True)

    def vcov(self) -> pd.DataFrame:
        """Covariance matrix of `coef`."""
        return pd.DataFrame(self._vcov, self._names, self._names, copy=True)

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

    @float64
    def profile_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The slope's 1 − alpha likelihood-ratio interval. Its lower end may be −∞.

        The critical value is scaled by the ratio of the fit's variance to the inverse Hessian, so
        the interval counts the first stage and any clusters, as the errors do.
        """
        tables.critical_value(alpha)
        if (profile := self._profile()) is None:
            raise OptionError(
                "The profile interval is for method='ml' with one common slope and normal tastes. "
                "Use hedojax.bootstrap(fit).confint() here."
            )
        return profile.interval(self._coef[0], alpha, self._uncertainty.inflation())

    @float64
    def diagnose(self) -> Diagnosis:
        """Examine what identifies the slope. Print the result, or call its ``plot()``."""
        return Diagnosis(self)

    @float64
    def summary(self) -> tables.Summary:
        """The model, the sample, what the errors include, the estimates and any cautions."""
        facts = {
            "Model": self.formula,
            "Prices": self.prices._describe(),
            "Buyers": self.nobs,
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": self._sampling.description,
        }
        facts |= self._estimator.facts()
        if self._problem.flags:
            facts["Flagged"] = tables.describe_dropped(self._problem.flags)
        if not np.isnan(self.loglik):
            facts["Log-lik."] = f"{self.loglik:,.2f}"
        title = f"MWTP for {' and '.join(self._problem.amenities)}: {self._estimator.title}"
        parts = [self.tidy().rename_axis(None), *[self.tests] * (not self.tests.empty)]
        return tables.summary(title, facts, parts, self._cautions())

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

    @float64
    def _cautions(self) -> list[str]:
        return self._notes + cautions.assumptions(self._problem, self._estimator, self._solution)

    def _column(self) -> export.Column:
        statistics = {"N": self.nobs, "ll": self.loglik, "se_type": str(self._sampling.vcov)}
        return export.Column(
            self.tidy(), f"MWTP for {' and '.join(self._problem.amenities)}", None, statistics
        )

    def _redraw(self) -> RedrawMWTP:
        return RedrawMWTP(self)

    @float64
    def _profile(self) -> Profile | None:
        return profile_of(self._problem, self._estimator, self._solution)

    def _valuation(self) -> Valuation:
        return Valuation(self._problem, self._estimator, self._solution, self._uncertainty)

    def _as_reported(self) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and their covariance, in the units and order in which they are shown."""
        (common, local), covariance = self._solution.parameters, self._uncertainty.covariance
        if type(self._estimator).report is not Estimator.report:
            common, jacobian = map(np.asarray, shared.reported(self._estimator, common))
            covariance, c = covariance.copy(), len(common)
            covariance[:c] = jacobian @ covariance[:c]
            covariance[:, :c] = covariance[:, :c] @ jacobian.T
        covariance = (covariance + covariance.T)[np.ix_(self._order, self._order)] / 2
        unknown = self._collinear | self._uncertainty.redundant[self._order]
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        return np.where(self._collinear, np.nan, np.append(common, local)[self._order]), covariance

    def _check(self) -> list[str]:
        notes = []
        if self._collinear.any():
            lost = ", ".join(self._names[self._collinear])
            notes.append(f"Dropped as collinear with other terms or the intercepts: {lost}.")
            _warn(notes[-1], CollinearityWarning)
        if self._uncertainty.redundant.any():
            notes.append(
                "Some parameters can move together without changing the fit, so they have no "
                "standard errors. The curve and welfare do not depend on which values they take."
            )
        elif is_indefinite(self._uncertainty.covariance):
            notes.append(warn_indefinite(self._sampling.vcov))
        return notes
