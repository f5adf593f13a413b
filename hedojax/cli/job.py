"""What the commands share: reading the files, welfare, the bootstrap and printing."""

import argparse
import json
import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

import hedojax as hj
from hedojax.cli import folder
from hedojax.data.labels import lost_digits, show
from hedojax.data.sample import Sample


@dataclass
class Report:
    """The results to print as ``text``, to print as JSON, and to write into a folder.

    ``pages`` holds any further files, by name.
    """

    text: list[object]
    record: dict[str, Any]
    tables: folder.Tables
    figures: folder.Figures
    pages: dict[str, str] = field(default_factory=dict)

    def as_json(self) -> str:
        return json.dumps(_plain(self.record), indent=2)


def pick(source: object, *names: str) -> dict[str, Any]:
    """Return these attributes of the options or of a result, by name."""
    return {name: getattr(source, name) for name in names}


def read(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    if options.out is not None:
        folder.check_free(options)
    sales = _read(options, options.sales, options.sheet)
    buyers = read_optional(options, options.buyers, options.buyers_sheet)
    return sales, sales if buyers is None else buyers


def read_optional(
    options: argparse.Namespace, path: str | None, sheet: str | None
) -> pd.DataFrame | None:
    """Read the table in another file, or on another sheet of the sales' file, if one is named."""
    if path is None and sheet is None:
        return None
    return _read(options, path or options.sales, sheet)


def _read(options: argparse.Namespace, path: str, sheet: str | None) -> pd.DataFrame:
    shared = pick(options, "header", "encoding", "sep", "decimal", "dayfirst", "text", "numeric")
    if getattr(options, "id", None):  # so that it is written as it was read
        shared["text"] = [*options.text, options.id]
    return hj.read_table(path, sheet=sheet, names=options.columns, **shared)


def read_ids(options: argparse.Namespace, valued: pd.DataFrame) -> pd.Series | None:
    """The column that ``--id`` names."""
    if options.id is None:
        return None
    if options.out is None or not changes(options):
        raise hj.OptionError("--id labels each household's value. Give a change, and --out.")
    ids = Sample(valued, "homes" if getattr(options, "population", None) else "buyers").column(
        options.id
    )
    lost_digits(ids)
    return ids.map(show, na_action="ignore") if ids.dtype.kind == "f" else ids


def with_ids(by_household: pd.DataFrame, ids: pd.Series | None) -> pd.DataFrame:
    return by_household if ids is None else pd.concat([ids, by_household], axis=1)


def number_or_name(text: str, valued: pd.DataFrame | None = None) -> float | str:
    """Return a change as it was typed. A column that is named like a number needs backticks."""
    try:
        number = float(text)
    except ValueError:
        return text
    if valued is not None and text in map(str, valued.columns):
        raise hj.OptionError(
            f"{text} could be a number, or the column of that name. Write '`{text}`' for the "
            f"column, or +{text} for the number."
        )
    return number


def changes(options: argparse.Namespace) -> dict[str, Any]:
    """Whichever of ``--change``, ``--scale`` and ``--to`` was given, as it was typed."""
    given = pick(options, "change", "scale", "to")
    return {kind: text for kind, text in given.items() if text is not None}


def policy(options: argparse.Namespace, valued: pd.DataFrame) -> dict[str, Any]:
    """The change, if there is one, as arguments."""
    return {kind: number_or_name(text, valued) for kind, text in changes(options).items()}


def finish(
    options: argparse.Namespace,
    fit: hj.MWTPFit | hj.DotsFit,
    report: Report,
    ids: pd.Series | None = None,
) -> Report:
    """The report, with any welfare and bootstrap added."""
    change = policy(options, fit.state.households().sample.frame)
    if change:
        value = fit.welfare(**change, allow=options.allow)
        report.text.append(value)
        report.record["welfare"] = {
            **pick(value, "mean", "se", "median", "outside_range"),
            "confint": list(value.confint()),
        }
        report.tables |= {
            "welfare": value.summary,
            "welfare_by_household": lambda: with_ids(value.by_household.to_frame(), ids),
        }
        report.figures |= {
            "welfare": value.plot,
            "welfare_area": lambda ax: value.plot(ax, kind="area"),
        }
    if options.bootstrap:
        boot = hj.bootstrap(fit, draws=options.bootstrap, seed=options.seed)
        record: dict[str, object] = {
            "status": boot.status.value_counts().to_dict(),
            "se": boot.se().to_dict(),
            "confint": boot.confint().T.to_dict("list"),
        }
        report.text.append(boot)
        report.tables["bootstrap"] = lambda: boot.draws.assign(status=boot.status)
        if change:
            report.text.append(values := boot.welfare(**change))
            record["welfare"] = {"se": values.se, "confint": values.confint().T["mean"].tolist()}
        report.record["bootstrap"] = record
        if report.record["se"] is None:
            report.record["se"] = record["se"]
    report.record["se"] = report.record["se"] or dict.fromkeys(report.record["coef"])
    return report


def deliver(options: argparse.Namespace, report: Report) -> int:
    """Print the report, and write it into ``--out``."""
    results = report.as_json()
    text = "" if options.json and options.out is None else "\n\n".join(map(repr, report.text))
    if options.out is not None:
        texts = {"summary.txt": text, "results.json": results, **report.pages}
        folder.write(options, texts, report.tables, report.figures)
    print(results if options.json else text)
    return 0


def _plain(value: object) -> object:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
