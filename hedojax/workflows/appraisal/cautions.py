"""What bears on every row of an appraisal: warnings, and quieter notes."""

import numpy as np

from hedojax.analysis.signs import caution_of_signs
from hedojax.demand.identification.selection import check_selection
from hedojax.errors import (
    Caution,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    argument,
    warn,
)
from hedojax.prices.flexible.fit import FlexibleFit
from hedojax.prices.linear.function import is_mistyped
from hedojax.prices.result import PriceFit
from hedojax.report.tables import describe_dropped, percent
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.scenario import Scenario

_LARGE = 0.3  # of rent, and so about a tenth of income
_WORTH_A_NOTE = 0.01  # of the households, or of the value


def warn_of_range(findings: Findings) -> None:
    """Warn of whatever bears on the range."""
    scenario = findings.scenario
    if findings.bounds is None or len(scenario.problem.markets.levels) < 3:  # or they have checked
        check_selection(scenario.problem, refusing=False)  # the range then has no slope to bias
    if findings.range.refuted:
        warn(
            Caution(
                "The price change refutes the MWTP curve, on which the change is worth more than "
                "it adds to prices.",
                "So the range lets MWTP change sign or be steeper, and stops at the price change.",
            ),
            IdentificationWarning,
        )
    prices = findings.written.scenario.prices
    if (
        isinstance(prices, PriceFit)
        and prices.log_price
        and prices.market_fits[0].function.power is None
    ):
        _warn_of_mistyped_prices(prices)
    if scenario.prices.rings:  # they have no gradients, and every distance is in some ring
        return
    if not isinstance(scenario.prices, FlexibleFit):  # whose noise alone gives it some
        for caution in caution_of_signs(scenario.homes.curves(), scenario.homes.amenities):
            warn(caution, DataWarning)
    for name in scenario.discrete:
        _warn_of_unsold_levels(scenario, name)


def doubts(findings: Findings) -> list[str]:
    """Those that deserve a place in the summary, but no warning."""
    scenario = findings.scenario
    texts: list[str] = list(findings.bounds.cautions) if findings.bounds else []
    if scenario.prices.annualize == 1:
        texts.append(
            Caution(
                "Values are in the units of the price column, so for sale prices they are a "
                "single sum.",
                f"{argument('annualize', 0.05)} in the first stage gives values per year.",
            )
        )
    if abs(findings.smearing - 1) > _WORTH_A_NOTE:
        texts.append(
            Caution(
                f"Prices paid average {findings.smearing:.3g} times the fitted ones, which the "
                "range allows for and other figures do not.",
                f"With log(price) and {argument('at', 'smeared')}, they all do.",
            )
        )
    if findings.bounded.rises:
        texts.append(
            "Buyers take more where the amenity is dearer, so the markets differ in something else "
            "too, and the central figure does not use their slope."
        )
    if (share := _share_of_rent(findings)) > _LARGE:
        texts.append(
            Caution(
                f"The change is worth up to {percent(share)} of a year's rent, so income effects "
                "matter.",
                "The range allows for them, with income taken as four rents, and the other "
                "figures do not.",
            )
        )
    if (share := _share_beyond(scenario)) > _WORTH_A_NOTE:
        texts.append(_beyond(share))
    return texts


def limits(findings: Findings) -> list[str]:
    """What holds of any such appraisal."""
    scenario = findings.scenario
    notes = []
    if 0 < (share := _share_beyond(scenario)) <= _WORTH_A_NOTE:
        notes.append(_beyond(share))
    notes += caution_of_signs(scenario.homes.curves(), scenario.homes.amenities)
    if scenario.problem.flags:
        notes.append(f"Among the buyers are {describe_dropped(scenario.problem.flags)}.")
    if (unreached := 1 - scenario.share_reached) > 1e-12:
        notes.append(
            f"{percent(unreached)} of homes are left as they were, and count in the means."
        )
    held = "holds prices and each household's house fixed"
    if scenario.moving:
        held = "lets households move at no cost among their market's comparable homes"
    notes.append(f"Every figure takes the first stage as the amenity's true effect, and {held}.")
    return notes


def _share_of_rent(findings: Findings) -> float:
    """The most that it is worth to the homes reached, over the mean rent of the sales."""
    scenario = findings.scenario
    if not scenario.share_reached or np.isinf(findings.range.high):
        return 0.0
    return abs(findings.range.high) / scenario.share_reached / scenario.rent


def _share_beyond(scenario: Scenario) -> float:
    """Of the homes that change."""
    if scenario.discrete or not scenario.share_reached:
        return 0.0
    levels = scenario.sample.curves().levels
    beyond = (scenario.new < levels.min(axis=0)) | (scenario.new > levels.max(axis=0))
    return float(scenario.share @ (scenario.reached & beyond.any(axis=1))) / scenario.share_reached


def _beyond(share: float) -> str:
    return (
        f"{percent(share)} of the changes leave the range of the data, where only the forms of "
        "prices and of MWTP set their value."
    )


def _warn_of_mistyped_prices(prices: PriceFit) -> None:
    mistyped = np.zeros(len(prices.sales.sample), bool)
    for fit in prices.market_fits:
        residuals = fit.residuals()
        share = fit.weights[: len(fit.rows)] / fit.weights.sum()
        mistyped[fit.rows] = is_mistyped(residuals, share @ np.abs(residuals), share)
    if mistyped.any():
        warn(
            Caution.naming(
                f"The price is many times its fitted value in {mistyped.sum():,} of the sales, as "
                "if mistyped",
                prices.sales.sample.examples(mistyped),
                "That widens the range, so correct it or leave it out.",
            ),
            DataWarning,
        )


def _warn_of_unsold_levels(scenario: Scenario, name: str) -> None:
    sales = scenario.prices.sales
    assert sales is not None
    sold = np.unique(sales.sample.values(name)[sales.sample.keep])
    new = scenario.new[:, scenario.homes.amenities.index(name)]
    if share := scenario.share @ ~np.isin(new, sold):
        warn(
            Caution.naming(
                f"For {percent(share)} of households the new {name} is a level that no house in "
                "the sales has, so only the formula prices it",
                f"they run from {sold[0]:g} to {sold[-1]:g}",
                f"To give everybody one level, use {argument('to')}.",
            ),
            ExtrapolationWarning,
        )
