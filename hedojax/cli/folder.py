"""``--out``: everything is written aside first, so a failed run leaves nothing behind."""

import argparse
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from hedojax.errors import OptionError
from hedojax.report import fonts
from hedojax.report.export import spreadsheet_csv
from hedojax.report.figures import offscreen
from hedojax.report.versions import versions
from hedojax.runtime.writing import replacing_files, scratch_beside

# By file name. They are made only if they are to be written; a figure is given its axes.
Tables = dict[str, Callable[[], pd.DataFrame]]
Figures = dict[str, Callable[..., object]]

FORMAT = 1
ROLES = ("sales", "buyers", "population")  # the options that name input files


def _files(tables: str = "", figures: str = "") -> set[str]:
    """Return the file names of these tables and figures, whose names have spaces between them."""
    pictures = {f"{name}.{kind}" for name in figures.split() for kind in ("pdf", "png")}
    return pictures | {f"{name}.csv" for name in tables.split()}


# The files that any run may write, and those that a command or an option adds.
_NAMES = {"summary.txt", "results.json", "specification.json"} | _files(
    tables="coefficients prices curves status segmentation welfare welfare_by_household bootstrap",
    figures="prices mwtp curves household welfare welfare_area",
)
_BY_COMMAND = {
    "appraise": {"report.html"} | _files("appraisal", figures="appraisal markets"),
    "benefit-cost": {"report.html"} | _files("benefit_cost differences groups", "benefit_cost"),
}
_BY_OPTION = {
    "by": _files("groups"),
    "moving": _files("incidence"),
    "coordinates": _files(figures="map"),
}
_TWO_PANELS = ("prices", "curves")


def check_free(options: argparse.Namespace) -> None:
    folder = Path(options.out)
    if folder.exists() and not folder.is_dir():
        raise OptionError(f"--out {folder} is a file. Name a folder.")
    try:
        with scratch_beside(folder):
            pass
    except OSError as error:
        raise OptionError(
            f"--out {folder} cannot be written: {error.strerror}. Name another folder."
        ) from None
    names = _NAMES | _BY_COMMAND.get(options.command, set())
    for option, files in _BY_OPTION.items():
        # In an appraisal households may move unless the user says otherwise.
        by_default = (options.command, option) == ("appraise", "moving") and options.moving is None
        if by_default or getattr(options, option, None):
            names |= files
    taken = [
        folder / name
        for name in sorted(names)
        if (folder / name).exists() or (folder / name).is_symlink()
    ]
    inputs = [Path(path).resolve() for path in _inputs(options)]
    if kept := [path for path in taken if path.resolve() in inputs or path.is_dir()]:
        raise OptionError(
            f"The results would replace {kept[0]}, an input or a folder. Use another --out."
        )
    if taken and not options.force:
        raise OptionError(f"{taken[0]} exists. Use another --out, or --force to replace it.")


def write(
    options: argparse.Namespace,
    texts: Mapping[str, str],
    tables: Tables,
    figures: Figures,
) -> None:
    folder = Path(options.out).resolve()
    # An earlier run's other files would pass for this run's.
    with replacing_files(folder, stale=_written_before(folder)) as aside:
        for name, text in texts.items():
            (aside / name).write_text(text + "\n", "utf-8")
        for name, table in tables.items():
            (aside / f"{name}.csv").write_text(spreadsheet_csv(table()), "utf-8")
        for name, draw in figures.items():
            figure = offscreen(draw, 2 if name in _TWO_PANELS else 1)
            with fonts.saving(figure):
                for kind in ("pdf", "png"):
                    figure.savefig(aside / f"{name}.{kind}", dpi=200)
        files = sorted(path.name for path in aside.iterdir())
        (aside / "specification.json").write_text(_specification(options, files) + "\n", "utf-8")
        check_free(options)


def _written_before(folder: Path) -> set[str]:
    try:
        files = json.loads((folder / "specification.json").read_text("utf-8"))["files"]
        return set(files) & _NAMES.union(*_BY_COMMAND.values(), *_BY_OPTION.values())
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def digest(path: str) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _inputs(options: argparse.Namespace) -> list[str]:
    return [path for role in ROLES if (path := getattr(options, role, None))]


def _specification(options: argparse.Namespace, files: list[str]) -> str:
    inputs = {path: digest(path) for path in _inputs(options) if Path(path).is_file()}
    record = {
        "format": FORMAT,
        "options": vars(options),
        "seed": getattr(options, "seed", None),
        "versions": versions(),
        "sha256": inputs,
        "files": files,
    }
    return json.dumps(record, indent=2)
