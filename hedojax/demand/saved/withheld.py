"""Take out of a saved fit whatever rests on a few buyers or sales."""

import numpy as np

from hedojax.data.stored.archive import Record
from hedojax.data.stored.disclosure import (
    FEWEST,
    ThinDirections,
    refuse_to_reveal,
    withhold_rare_labels,
)
from hedojax.demand.state import CrossSection
from hedojax.inference.coefficients import Coefficients
from hedojax.prices.result import PriceFit
from hedojax.prices.stored.withheld import withhold


def withhold_small_groups(state: CrossSection, estimates: Record) -> Coefficients:
    """Edit the record of the ``estimates`` in place, and return the coefficients to send."""
    if isinstance(state.prices, PriceFit):
        withhold(state.prices, estimates["at"], estimates["prices"], estimates["function errors"])
    problem = state.problem
    design = problem.moving.design
    pooled = np.zeros(len(problem.sample), np.int32)
    evaluated = design.apply(problem.sample.branch(), pooled, design.factors)
    withhold_rare_labels(estimates["design"], evaluated, problem.rows)

    names = np.array([column.name for column in design.columns])
    kept = ~np.isin(names, state.terms.collinear)
    thin = ThinDirections.find(design, evaluated, problem.rows, design.columns, kept)
    small = np.bincount(problem.trimmed(problem.buyers.group)) < FEWEST
    reads = state.estimator.curve.for_values().reads
    needed = np.isin(names, problem.slope_names) | ("attributes" in reads)
    small_market = "market" in reads and np.bincount(problem.markets.codes).min() < FEWEST
    if (thin.columns & needed).any() or small_market:
        refuse_to_reveal("One of the coefficients of MWTP", "buyers")

    renamed = names != [column["name"] for column in estimates["design"]["columns"]]
    hidden = {*names[thin.columns | (renamed & ~needed)]}
    hidden |= {*np.array(problem.group_names)[small | thin.moves_constant]}
    table = state.table
    shown = ~table.coef.index.isin(hidden)
    return table._replace(coef=table.coef[shown], vcov=table.vcov.loc[shown, shown])
