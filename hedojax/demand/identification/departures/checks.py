"""Run the four checks, so that each departure is blamed only for what it does."""

from hedojax.demand.identification.departures.evidence import Evidence
from hedojax.demand.identification.departures.finding import Finding
from hedojax.demand.identification.departures.market_tastes import check_market_tastes
from hedojax.demand.identification.departures.noisy_gradients import check_noisy_gradients
from hedojax.demand.identification.departures.omitted import check_omitted_terms
from hedojax.demand.identification.departures.shared_levels import (
    check_shared_levels,
    clustered_by_level,
)
from hedojax.demand.state import CrossSection
from hedojax.errors import MarketTastesWarning


def departures(state: CrossSection) -> list[Finding]:
    """Those that matter beside the slope's error. Only a fit of one amenity is checked.

    An error from the scatter of the markets allows for all four.
    """
    if len(state.amenities) > 1 or state.ratio:
        return []
    evidence = evidence_of(state)
    shared = check_shared_levels(evidence)
    weak = state.estimator.has_weak_instruments(state.problem, state.solution)
    if weak or not state.estimator.kind.recovers_slope:
        return [shared] if shared else []
    if shared:  # errors that are too small would set off the other checks
        evidence = Evidence(state, clustered_by_level(state.problem, evidence.errors))
    noise = check_noisy_gradients(evidence)
    tastes = check_market_tastes(evidence)
    omitted = check_omitted_terms(evidence)
    if omitted and omitted.category is MarketTastesWarning and (tastes or noise):
        omitted = None  # either explains it
    return [finding for finding in (omitted, tastes, noise, shared) if finding]


def evidence_of(state: CrossSection) -> Evidence:
    """With errors that count the first stage, even if the fit's own do not."""
    if not leaves_out_first_stage(state):
        return Evidence(state, state.errors)
    dependence = state.errors.dependence
    return Evidence(state, state.problem.sources_of_error(dependence.vcov, dependence.link))


def leaves_out_first_stage(state: CrossSection) -> bool:
    """Whether prices were estimated, and the fit's errors do not count that."""
    return bool(state.priced_markets) and not state.errors.priced_markets
