"""What ``fit`` and ``panel`` share: reading the files, welfare, the bootstrap and printing."""

import argparse
import json
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

import hedojax as hj
from hedojax.cli import folder


@dataclass
class Report:
    """The results to print as ``text``, to print as JSON, and to write into a folder."""

    text: list[object]
    record: dict[str, Any]
    tables: folder.Tables
    figures: folder.Figures


def read(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    if options.out is not None:
        folder.check_free(options)
    names = ("header", "encoding", "sep", "decimal", "dayfirst", "text")
    shared = {name: getattr(options, name) for name in names}
    sales = hj.read_table(options.sales, sheet=options.sheet, **shared)
    if options.buyers is None and options.buyers_sheet is None:
        return sales, sales
    return sales, hj.read_table(
        options.buyers or options.sales, sheet=options.buyers_sheet, **shared
    )


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def finish(options: argparse.Namespace, fit: hj.MWTPFit | hj.DotsFit, report: Report) -> int:
    given = {kind: getattr(options, kind) for kind in ("change", "scale", "to")}
    policy: dict[str, Any] = {
        kind: number_or_name(text) for kind, text in given.items() if text is not None
    }
    if policy:
        value = fit.welfare(**policy)
        report.text.append(value)
        report.record["welfare"] = {
            name: getattr(value, name) for name in ("mean", "se", "median", "outside_range")
        }
        report.tables |= {
            "welfare": value.summary,
            "welfare_by_household": value.by_household.to_frame,
        }
        report.figures |= {
            "welfare": value.plot,
            "welfare_area": lambda ax: value.plot(ax, kind="area"),
        }
    if options.bootstrap:
        boot = hj.bootstrap(fit, draws=options.bootstrap, seed=options.seed)
        intervals = boot.confint()
        ends = dict(zip(intervals.index, intervals.to_numpy().tolist(), strict=True))
        record: dict[str, object] = {
            "status": boot.status.value_counts().to_dict(),
            "se": boot.se().to_dict(),
            "confint": ends,
        }
        report.text.append(boot)
        report.tables["bootstrap"] = lambda: boot.draws.assign(status=boot.status)
        if policy:
            report.text.append(values := boot.welfare(**policy))
            record["welfare"] = {"se": values.se, "confint": values.confint().T["mean"].tolist()}
        report.record["bootstrap"] = record
        if report.record["se"] is None:
            report.record["se"] = record["se"]
    report.record["se"] = report.record["se"] or dict.fromkeys(report.record["coef"])
    results = json.dumps(_plain(report.record), indent=2)
    text = "" if options.json and options.out is None else "\n\n".join(map(repr, report.text))
    if options.out is not None:
        folder.write(
            options, {"summary.txt": text, "results.json": results}, report.tables, report.figures
        )
    print(results if options.json else text)
    return 0


def _plain(value: object) -> object:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
