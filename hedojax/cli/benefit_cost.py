"""``hedojax benefit-cost``: policies' benefits beside their costs, from files."""

import argparse

import pandas as pd

import hedojax as hj
from hedojax.cli import folder, job
from hedojax.cli.appraise import Inputs, by_label, located
from hedojax.workflows.benefits.terms import Terms, read_costs


def report(options: argparse.Namespace) -> job.Report:
    ((kind, amounts),) = job.changes(options).items()
    names = options.names or amounts
    if len(set(names)) != len(amounts) or len(names) != len(amounts):
        raise hj.OptionError(f"Give each of the {len(amounts)} scenario(s) a name of its own.")
    cost = options.cost[0] if options.cost and len(options.cost) == 1 else options.cost
    terms = job.pick(options, *Terms._fields)
    Terms(**terms).check()  # before the fit, which can take a while
    read_costs(cost, names)

    inputs = Inputs.read(options)
    appraisals = {
        name: inputs.appraise(options, **{kind: job.number_or_name(amount, inputs.valued)})
        for name, amount in zip(names, amounts, strict=True)
    }
    result = hj.benefit_cost(
        appraisals, cost=cost, rents=options.rents, allow=options.allow, **located(options), **terms
    )
    first = appraisals[names[0]]
    record = {
        "verdict": result.verdict,
        "central_basis": result.central_basis,
        "table": result.table.to_dict("index"),
        "differences": result.differences().reset_index().to_dict("records"),
        "dropped": {"sales": inputs.prices.dropped, "buyers": first.dropped},
        "notes": result.notes(),
    }
    tables: folder.Tables = {
        "benefit_cost": lambda: result.table,
        "differences": result.differences,
        "prices": inputs.prices.tidy,
        "welfare_by_household": lambda: job.with_ids(result.by_household(), inputs.ids),
    }
    groups = {name: one.by_group for name, one in appraisals.items() if one.by_group is not None}
    if groups:
        record["by_group"] = {name: by_label(table) for name, table in groups.items()}
        tables["groups"] = lambda: pd.concat(groups, names=["scenario"])
    figures: folder.Figures = {"benefit_cost": result.plot, "prices": inputs.prices.plot}
    pages = {"report.html": result.to_html() or ""} if options.out is not None else {}
    return job.Report([result], record, tables, figures, pages)
