"""The result of `fit_mwtp`."""

import functools
import os
from collections.abc import Callable

import numpy as np
import pandas as pd

from hedojax.analysis.change import Amount, Policy
from hedojax.analysis.drawing import draw_buyer
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.signs import caution_of_signs
from hedojax.analysis.statistic import Statistic
from hedojax.analysis.welfare import HouseholdValues, Welfare
from hedojax.arguments import explains_calls
from hedojax.core.arrays import Array
from hedojax.core.likelihood import Form
from hedojax.data.files.table import Table
from hedojax.data.formula.design import warn_of_collinear
from hedojax.data.sample import PerRow
from hedojax.data.stored.archive import check_destination, write_archive
from hedojax.data.stored.tables import table_record
from hedojax.demand.corrections import TOO_FEW_MARKETS, Corrections
from hedojax.demand.covariance import MAX_INTERCEPTS_PER_MARKET
from hedojax.demand.curves import Custom
from hedojax.demand.estimates import FittedEstimates
from hedojax.demand.estimators.between import check_ratio
from hedojax.demand.estimators.interface import table_of_tests
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.identification.departures.checks import departures, leaves_out_first_stage
from hedojax.demand.identification.departures.finding import Finding
from hedojax.demand.identification.diagnosis import Diagnosis
from hedojax.demand.identification.interval import profile_of
from hedojax.demand.identification.normality import (
    caution_unless_normal,
    refuse_if_normality_decides,
)
from hedojax.demand.identification.refit import refitted
from hedojax.demand.identification.strength import caution_of_form, warn_if_weak
from hedojax.demand.model import Model, ModelSolution, error_of, model_of
from hedojax.demand.population import Population
from hedojax.demand.problem import Problem
from hedojax.demand.saved.estimates import estimates_record
from hedojax.demand.saved.result import first_stage_record, ratio_record
from hedojax.demand.saved.withheld import withhold_small_groups
from hedojax.demand.state import CrossSection
from hedojax.errors import (
    Caution,
    ClusteringWarning,
    MarketTastesWarning,
    NoisyGradientsWarning,
    NotIdentifiedError,
    OptionError,
    RestOfHouseWarning,
    argument,
    warn,
    warn_and_note,
)
from hedojax.inference.coefficients import HasCoefficients
from hedojax.prices.interface import amenity_number
from hedojax.refusals import Allow, Overruled, allowed, overrulable, refuse
from hedojax.report import export, figures, tables
from hedojax.report.versions import versions
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

FORM_OF_PRICES = (
    "The errors take the first stage's form as right. Other forms can move the slope by far more, "
    "or leave it with no estimate: see hedojax.sensitivity."
)


class MWTPFit(HasCoefficients, Overruled, tables.Printable, export.Tabular):
    """An estimated MWTP curve. Made by `fit_mwtp`.

    Coefficients are in money per year and unit of the amenity, per unit of their term; in the
    multiplicative form they are elasticities and log points.

    Attributes:
        formula, prices: as given.
        method: as given, or "between" if that took the likelihood's place.
        nobs: buyers used.
        dropped: the other rows, counted by reason.
    """

    def __init__(
        self,
        method: str,
        state: CrossSection,
        cautions: list[str],
        corrections: Corrections,
        as_read: Problem,
    ) -> None:
        self.state = state
        self._corrections = corrections
        self._as_read = as_read
        self.formula = state.problem.formula
        self.method = method
        self.prices = state.prices
        self.nobs = state.nobs
        self.dropped = state.problem.sample.dropped
        self._coefficients = state.table
        self._notes = [
            *cautions,
            *state.estimator.check(state.problem, state.solution),
            *_check_covariance(state),
        ]
        if state.ratio:
            self._notes += check_ratio(state.ratio)
        # The checks read the sales again, which first_stage_error=False asks to be spared.
        found = [] if leaves_out_first_stage(state) else self.findings
        for finding in found:
            # A module as the form has no control for the rest of the house.
            if finding.category is RestOfHouseWarning and corrections.house:
                refuse(
                    Caution(finding.message, "", "rest_of_house"),
                    finding.category,
                    NotIdentifiedError,
                )
            else:
                warn(finding.message, finding.category)
        self._notes += warn_if_weak(state, too_steep=any(finding.too_steep for finding in found))
        if state.estimator.kind.likelihood and not corrections.published:
            self._notes += refuse_if_normality_decides(state)

    @functools.cached_property
    @float64
    def findings(self) -> list[Finding]:
        """What the checks found, each with its numbers and its message.

        They look only for what is not corrected, so the default likelihood has none.
        """
        corrections = self._corrections
        mended: dict[type, bool] = {
            RestOfHouseWarning: corrections.house and not self.form,
            NoisyGradientsWarning: corrections.noise,
            MarketTastesWarning: corrections.markets,
        }
        if all(mended.values()):
            return []
        return [one for one in departures(self.state) if not mended.get(one.category)]

    @functools.cached_property
    @float64
    def loglik(self) -> float:
        """The maximised log-likelihood, Σ weight × log density of the amenity; NaN unless ML."""
        return self.state.log_likelihood()

    @functools.cached_property
    @float64
    def tests(self) -> pd.DataFrame:
        """The method's own tests: GMM's over-identification test, or the first-stage F."""
        state = self.state
        return table_of_tests(state.estimator.tests(state.problem, state.solution, state.errors))

    @property
    def form(self) -> Form | None:
        """The module given as ``form=``, holding its estimates; otherwise None."""
        curve = self.state.estimator.curve
        return curve.form.filled(self.state.theta.copy()) if isinstance(curve, Custom) else None

    @float64
    def profile_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The slope's 1 − alpha likelihood-ratio interval. Its lower end may be −∞.

        The critical value is scaled by the ratio of the fit's variance to the inverse Hessian, so
        the interval counts the first stage and any clusters, as the errors do.
        """
        tables.check_alpha(alpha)
        state = self.state
        profile = profile_of(state.problem, state.estimator, state.solution)
        if profile is None:
            raise OptionError(
                f"The profile interval is for {argument('method', 'ml')} with one common slope "
                "and normal tastes. Use hedojax.bootstrap(fit).confint() here."
            )
        return profile.interval(state.slope, alpha, state.inflation)

    @float64
    @shows_progress("Diagnosing")
    def diagnose(self) -> Diagnosis:
        """Examine what identifies the slope. Print the result, or call its ``plot()``."""
        published = self._published
        return Diagnosis(
            self.state, departures(published) if published else self.findings, published
        )

    @float64
    def notes(self) -> list[str]:
        """The cautions that end the `summary`."""
        state = self.state
        notes = [*self.overruled, *(finding.message for finding in self.findings), *self._notes]
        notes += caution_of_signs(state.curves(), state.amenities)
        notes += caution_of_form(state)
        if not self.findings:  # a departure makes tastes look less normal than they are
            notes += caution_unless_normal(state)
        if self._corrections.markets and not state.scatter:
            notes.append(TOO_FEW_MARKETS)
        if len(state.amenities) > 1 and self._corrections.published:
            notes.append(
                "The checks on the rest of the house, markets' tastes, noisy gradients and tracts "
                "look at one amenity. Fit each alone to run them."
            )
        if state.estimator.kind.structural and self.prices.market_fits:
            notes.append(FORM_OF_PRICES)
        return list(dict.fromkeys(notes))

    @float64
    @shows_progress("Summarising")
    def summary(self) -> tables.Summary:
        """The model, the sample, what the errors include, the estimates and any cautions."""
        return self._summary(self.coef().index)

    def _summary(self, terms: pd.Index) -> tables.Summary:
        state = self.state
        facts = {
            "Model": self.formula,
            "Prices": self.prices.describe(),
            "Buyers": self.nobs,
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": "by market, or if larger " * bool(state.scatter) + state.errors.describe(),
            **state.estimator.facts(),
            **self._coefficients.facts(),
        }
        facts |= self._beside_published()
        if state.problem.flags:
            facts["Flagged"] = tables.describe_dropped(state.problem.flags)
        if not np.isnan(self.loglik):
            facts["Log-lik."] = f"{self.loglik:,.2f}"
        parts = [self.tidy().loc[terms].rename_axis(None)]
        if not self.tests.empty:
            parts.append(self.tests)
        title = f"{self._outcome()}: {state.estimator.title}"
        return tables.summary(title, facts, parts, self.notes())

    @explains_calls
    @overrulable
    @shows_progress("Valuing")
    @float64
    def welfare(
        self,
        change: Amount = None,
        *,
        scale: Amount = None,
        to: Amount = None,
        clip: bool = True,
        population: Table | None = None,
        households: PerRow | None = None,
        moving: bool = False,
        allow: Allow = (),
    ) -> Welfare:
        """Value a change in the amenity for each buyer, who by default stays in her house.

        Give one of the first three, as a number or a column of the table that is valued.

        Args:
            change: add this to her level.
            scale: multiply her level by this; 0.7 is a 30% fall.
            to: her new level.
            clip: hold her MWTP at zero once it gets there, or at a P′ that has the wrong sign.
            population: homes to value in place of the buyers, with the first stage's columns and
                any that shift the slope. They need no price and never move an estimate, and the
                error is that of the estimates alone.
            households: how many each of those homes stands for: a number, or a column. Without a
                ``population``, the buyers' table is taken as one.
            moving: let households re-sort among their market's comparable homes, so that those
                which change go to whoever values that most. The homes must stand for the whole
                market, with those that the policy leaves alone.
            allow: the kinds of refusal to overrule, besides those that the fit overruled.
        """
        curves: EstimatedCurves = self.state
        if population is not None or households is not None:
            homes = self.state.problem.sample.frame if population is None else population
            curves = Population(self._estimates, homes, households)
        return Welfare(HouseholdValues.of(curves, Policy(change, scale, to), clip, moving))

    @explains_calls
    @overrulable
    @float64
    @shows_progress("Saving")
    def save(self, path: str | os.PathLike[str], *, allow: Allow = ()) -> None:
        """Write the estimates, their joint errors and the tables to one file, for `load`.

        It holds no buyer and no sale, and nothing that rests on fewer than five. With
        ``allow="small_groups"`` it keeps every effect and category, and is not for sending. A file
        that is already there stays whole if this fails.
        """
        check_destination(path)
        whole = "small_groups" in allowed()
        estimates = estimates_record(self._estimates)
        sent = self._coefficients if whole else withhold_small_groups(self.state, estimates)
        record = {
            "versions": versions(),
            "formula": self.formula,
            "method": self.method,
            "nobs": self.nobs,
            "dropped": list(self.dropped.items()),
            "loglik": np.asarray(self.loglik),
            "coef": sent.coef.to_numpy(),
            "vcov": table_record(sent.vcov),
            "tests": table_record(self.tests),
            "summary": self._summary(sent.coef.index),
            "notes": self.notes(),
            "ratio": ratio_record(self._coefficients),
            "first stage": first_stage_record(self.prices, whole),
            "estimates": estimates,
        }
        write_archive(path, record)

    @functools.cached_property
    def _published(self) -> CrossSection | None:
        """The papers' fit, if this one corrects it and it has an estimate."""
        corrected = self._corrections.noise or self._corrections.markets
        if corrected and isinstance(self.state.estimator, Likelihood):
            return refitted(self.state, "ml", self._as_read)
        return None

    def _beside_published(self) -> dict[str, str]:
        """Return a summary's lines on the corrections that were made, and on the papers' slope."""
        state = self.state
        made = {
            "the house is chosen too": state.problem.control,
            "the first stage's noise is taken out": state.problem.buyers.noise,
            "markets are the clusters": state.scatter,
        }
        if not (self._corrections.noise or self._corrections.markets):
            return {}
        facts = {
            "Corrections": "; ".join(text for text, one in made.items() if one) or "none apply"
        }
        if isinstance(state.estimator, Likelihood):
            published = self._published
            text = (
                f"gives a slope of {tables.number(published.slope)}"
                if published
                else "has no estimate"
            )
            facts["Published"] = f"the papers' likelihood, {argument('published', True)}, {text}"
        return facts

    @functools.cached_property
    def _estimates(self) -> FittedEstimates:
        return FittedEstimates.of(self.state)

    @float64
    def model(self) -> Model:
        """Both stages as one pure JAX function of row weights, for your own jit, vmap and grad.

        ``model.solve(model.weights)`` is this fit. It copies the data to the default device.
        """
        return model_of(self.state)

    @float64
    @shows_progress("Finding the error")
    def standard_error(self, statistic: Callable[[ModelSolution], Array]) -> float | np.ndarray:
        """The error of any JAX function of a `ModelSolution`, shaped like its result.

        It counts what the fit's own errors count, with its weights, clusters or Conley window.
        """
        found = error_of(self.state, statistic)
        return found if found.ndim else float(found)

    @float64
    def plot(
        self, ax: figures.Canvas = None, *, amenity: str | None = None, alpha: float = 0.05
    ) -> figures.Drawn:
        """Draw a typical buyer's MWTP curve, with a 1 − alpha band, and the gradient she faces.

        Returns the axes. ``amenity`` picks one of several.
        """
        i = amenity_number(self.state.amenities, amenity)
        buyer = self.state.typical_buyer(i, self.state.curves().weights > 0)
        return draw_buyer(self.state, ax, buyer, i, alpha)

    def table_entry(self) -> export.TableEntry:
        vcov = str(self.state.errors.dependence.vcov)
        return export.TableEntry(
            self.tidy(), self._outcome(), None, {"N": self.nobs, "ll": self.loglik, "se_type": vcov}
        )

    def _outcome(self) -> str:
        return f"MWTP for {' and '.join(self.state.amenities)}"


def _loses_the_sales_dependence(state: CrossSection) -> bool:
    """Whether the sales' own vcov would add a fifth to the slope's variance under this one."""
    dependence = state.errors.dependence
    if not state.errors.priced_markets or not dependence.overrides_sales:
        return False
    sales = state.errors.of_sales([state.influence(Statistic(np.ones(1)))])
    lost = dependence.among_sales.meat(sales) - dependence.meat_of_sales(sales)
    return bool(lost.item() > state.parameter_covariance[0, 0] / 5)


def _check_covariance(state: CrossSection) -> list[str]:
    """Warn of missing estimates and doubtful errors, and return notes for the summary."""
    notes = []
    if lost := state.terms.collinear:
        notes += warn_of_collinear(lost, "the intercepts")
    if state.sandwich.redundant.any():
        notes.append(
            "Some parameters can move together without changing the fit, so they have no "
            "standard errors. The curve and welfare do not depend on which values they take."
        )
    # The markets' scatter covers any dependence within them.
    sales = None if state.scatter else state.errors.dependence.sales
    if sales and sales.clustered_by_choice and state.errors.dependence.among_buyers.independent:
        notes += warn_and_note(
            f"The first stage's errors are {sales.dependence.vcov}, but the second stage takes "
            "buyers as independent, so its errors may be too small. Give fit_mwtp the same "
            f"{argument('vcov')}.",
            ClusteringWarning,
        )
    if sales and sales.clustered_by_choice and _loses_the_sales_dependence(state):
        notes += warn_and_note(
            f"The first stage's errors are {sales.dependence.vcov}, but here the sales too are "
            f"{state.errors.dependence.vcov} instead, so errors may be too small. Give both "
            f"stages a {argument('cluster')} that covers both kinds of dependence.",
            ClusteringWarning,
        )
    if state.sandwich.skips_intercepts(state.errors):
        notes.append(
            f"With more than {MAX_INTERCEPTS_PER_MARKET} intercepts in a market, their own errors "
            "through both stages are not computed. The other errors allow for them, and are robust."
        )
    return notes
