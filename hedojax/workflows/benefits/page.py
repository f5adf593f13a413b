"""The page for a reader who decides: the answer first, and the methods in an appendix."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.analysis.incidence import ANCHORS
from hedojax.analysis.mapping import ValueMap
from hedojax.report import page
from hedojax.report.rounding import money, money_span
from hedojax.report.tables import percent
from hedojax.report.versions import versions
from hedojax.workflows.benefits import drawing, words
from hedojax.workflows.benefits.appraised import AppraisedTotal
from hedojax.workflows.benefits.gains import gains, split
from hedojax.workflows.benefits.totals import Total

_WIDTH = 4.6  # inches: narrow, so that its text can be read on a phone


def render(
    totals: Sequence[Total],
    lead: Total,
    differences: pd.DataFrame,
    notes: list[str],
    call: str,
    value_map: ValueMap | None,
) -> str:
    """``lead`` is the scenario of the headline, and of any ``value_map``."""
    terms = lead.terms
    draw = functools.partial(drawing.draw, totals=totals)
    calls = []
    for prices, same in itertools.groupby(totals, lambda total: total.record.prices.call):
        calls += [f"prices = {prices}", *(f"{one.name}: {one.record.call}" for one in same)]
    appraised = [isinstance(total, AppraisedTotal) for total in totals]
    if lead.groups:
        notes = [*notes, *lead.groups.note_of_small(lead.groups.are_large(lead.homes.share))]
    best = "net benefit" if np.isfinite(lead.cost) else "benefits"
    values = {
        "title": terms.title,
        "name": lead.name,
        "best": f"Of the {len(totals)} options, it has the highest {best}." * (len(totals) > 1),
        "figure": words.figure(lead),
        "horizon": terms.horizon(),
        "doubts": words.doubts(lead),
        "range": words.range_and_basis(lead),
        "without_floor": words.without_floor(lead),
        "central": " ".join([words.central(lead), *words.other_forms(lead).values()]),
        "decision": words.decision(lead),
        "break_even": words.break_even(lead),
        "homes": words.homes_counted(lead),
        "chart": page.picture(draw, (_WIDTH, 1.4 + 0.75 * len(totals))),
        "options": list(map(_option, totals)) if len(totals) > 1 else [],
        "differences": _differences(differences, terms.currency),
        "gains": {way: _gains(table, terms.currency) for way, table in gains(lead).items()},
        "split": _split(lead),
        "map": value_map and page.picture(value_map.draw_for_sending, (_WIDTH, 0.85 * _WIDTH)),
        "appraised": any(appraised),
        "realised": not all(appraised),
        "cautions": len({one for total in totals for one in total.record.cautions}),
        "notes": notes,
        "facts": lead.record.facts,
        "annualize": lead.record.prices.annualize,
        "call": "\n".join([*calls, call]),
        "versions": versions(),
    }
    return page.render("benefit_cost.html", values)


def _option(total: Total) -> dict[str, object]:
    cells = {
        "Benefits": words.figure(total),
        "95% range": words.between(total, total.low, total.high),
    }
    if total.is_floored:
        cells["Without the assumption"] = words.between(total, *total.unfloored)
    if np.isfinite(total.cost):
        cells["Cost"] = words.cost(total)
        cells["Net benefit"] = words.between(total, total.low - total.cost, total.high - total.cost)
        cells["Benefits over cost"] = words.ratio(total)
    return {"name": total.name, "cells": {name: text for name, text in cells.items() if text}}


def _differences(table: pd.DataFrame, currency: str | None) -> list[str]:
    sentences = []
    for (name, other), row in zip(table.index, table.to_dict("records"), strict=True):
        kind, prefix = ("benefits", "") if np.isnan(row["cost"]) else ("net benefit", "net_")
        low, high = row[f"{prefix}low"], row[f"{prefix}high"]
        if not (low > 0 or high < 0):
            sentences.append(
                f"The data do not show whether {name} or {other} has the higher {kind}."
            )
            continue
        better, worse = (name, other) if low > 0 else (other, name)
        margin = money_span((low, high) if low > 0 else (-high, -low), low, high, currency)
        sentences.append(f"{better} beats {worse} by {margin} in {kind}.")
    return sentences


def _gains(table: pd.DataFrame, currency: str | None) -> list[dict[str, str]]:
    """Write one of the tables of `gains` as text, a row at a time."""
    return [
        {
            "name": name,
            "households": f"{households:,.0f}",
            "each": money(central, low, high, currency) if low <= central <= high else "",
            "range": "" if low == high else money_span((low, high), low, high, currency),
            "share": percent(round(share, 2) + 0.0) if np.isfinite(share) else "",
        }
        for name, central, low, high, households, share in table.itertuples()
    ]


def _split(total: Total) -> str:
    anchor = "least taste"
    parts = split(total, anchor)
    if parts is None:
        return ""

    def outcome(part: float) -> str:
        amount = money(abs(part), 0, np.inf, total.terms.currency)
        return f"{'gain' if part >= 0 else 'lose'} about {amount}"

    tenants, reached, others = map(outcome, parts)
    owners = f"owners of the homes reached {reached}, other owners {others}"
    owners = owners if parts.other_owners else f"owners {reached}"
    return (
        f"As rents adjust, {owners}, and tenants {tenants}. A household that owns its home is "
        f"both. That split, unlike the total, assumes that {ANCHORS[anchor]}."
    )
