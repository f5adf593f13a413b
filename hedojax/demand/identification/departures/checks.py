"""Run the four checks, so that each departure is blamed only for what it does."""

from hedojax.demand.identification.departures.evidence import Evidence, Finding
from hedojax.demand.identification.departures.market_tastes import check_market_tastes
from hedojax.demand.identification.departures.noisy_gradients import check_noisy_gradients
from hedojax.demand.identification.departures.rest_of_house import check_rest_of_house
from hedojax.demand.identification.departures.shared_levels import (
    check_shared_levels,
    clustered_by_level,
)
from hedojax.demand.state import CrossSection
from hedojax.prices.influence import TwoStageErrors


def departures(state: CrossSection) -> list[Finding]:
    """Those that matter beside the slope's error. Only a fit of one amenity is checked."""
    if len(state.amenities) > 1:
        return []
    evidence = Evidence(state, _through_both_stages(state))
    shared = check_shared_levels(evidence)
    if not state.estimator.kind.recovers_slope:
        return [shared] if shared else []
    if shared:  # errors that are too small would set off the other checks
        evidence = Evidence(state, clustered_by_level(evidence))
    noise = check_noisy_gradients(evidence)
    rest = check_rest_of_house(evidence)
    if noise and rest and not rest.steep:  # noise alone makes the control's slope the steeper
        rest = None
    found = (rest, check_market_tastes(evidence), noise, shared)
    return [finding for finding in found if finding]


def leaves_out_first_stage(state: CrossSection) -> bool:
    """Whether prices were estimated, and the fit's errors do not count that."""
    return bool(state.pieces) and not state.errors.pieces


def _through_both_stages(state: CrossSection) -> TwoStageErrors:
    if not leaves_out_first_stage(state):
        return state.errors
    dependence = state.errors.dependence
    return state.problem.sources_of_error(dependence.vcov, dependence.link)
