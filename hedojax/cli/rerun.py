"""``hedojax rerun``: repeat the run whose ``specification.json`` a folder holds."""

import argparse
import contextlib
import importlib
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import hedojax as hj
from hedojax.cli import folder, job
from hedojax.cli.arguments import flags_of, module_of, parser
from hedojax.data.formula.plain import untrusted
from hedojax.errors import flags, warn
from hedojax.refusals import KINDS
from hedojax.runtime.context import setting

# The least that each command needs, from which the parser gives every option's default.
_BARE = {
    "fit": "--prices= --mwtp=",
    "appraise": "--prices= --scale=1",
    "benefit-cost": "--prices= --scale=1 --years=1 --discount=0",
    "panel": "--prices= --buyer= --time=",
}
# The defaults of the time, for a folder from before there was such an option.
_EARLIER_DEFAULTS = {
    "at": "fitted",
    "moving": False,
    "flexible": False,
    "published": True,
    "degree": 1,
    "vcov": "hetero",
    "allow": list(KINDS),
}
_LISTS = {"cost", "names", "elasticities", "bandwidth", "allow", "columns", "text", "numeric"}
_TRUST = "If you trust whoever made the folder, add --trust."
_SAME = 1e-6  # relative difference


def run(options: argparse.Namespace) -> int:
    earlier = Path(options.folder)
    stored, digests = _read(earlier / "specification.json")
    for role in folder.ROLES:
        written = getattr(stored, role, None)
        given = getattr(options, role)
        if written is None and given is not None:
            raise hj.OptionError(f"That run had no file of {role}. Leave out --{role}.")
        if written is not None:
            path = given or _find(written, earlier, role)
            _compare_data(role, path, digests.get(written))
            setattr(stored, role, path)

    # Where results go is for this call to say, and never for the file.
    vars(stored).update(job.pick(options, "out", "force", "json"))
    if options.out is None and "id" in stored:
        stored.id = None
    guard = contextlib.nullcontext() if options.trust else untrusted(_TRUST)
    with guard, setting(flags, flags_of(stored)):
        report = importlib.import_module(module_of(stored.command)).report(stored)
    _compare_results(earlier / "results.json", report)
    return job.deliver(stored, report)


def _read(path: Path) -> tuple[argparse.Namespace, dict[str, str]]:
    """Return the run's options, with its time's defaults for any that it lacks, and its digests."""
    if not path.is_file():
        raise hj.DataError(f"There is no {path}. Name a folder that --out wrote.")
    try:
        record = json.loads(path.read_text("utf-8-sig"))
        if record["format"] > folder.FORMAT:
            raise hj.DataError(f"{path} is in format {record['format']}, from a newer hedojax.")
        given = record["options"]
        command = given["command"]
        options = parser().parse_args([command, "", "--amenity=", *_BARE[command].split()])
        if unknown := sorted(set(given) - set(vars(options))):
            raise hj.DataError(f"{path} has an option {unknown[0]!r}, from a newer hedojax.")
        earlier = {name: value for name, value in _EARLIER_DEFAULTS.items() if name in options}
        vars(options).update(earlier | given)
        for name in _LISTS.union(["change", "scale", "to"] * (command == "benefit-cost")):
            if not isinstance(getattr(options, name, None), list | None):  # as edited by hand
                setattr(options, name, [getattr(options, name)])
        paths = [getattr(options, role, None) for role in folder.ROLES]
        if not (isinstance(given["sales"], str) and all(isinstance(p, str | None) for p in paths)):
            raise TypeError("its files are not named")
        return options, dict(record["sha256"])
    except hj.HedojaxError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise hj.DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Run the command again."
        ) from error


def _find(written: str, earlier: Path, role: str) -> str:
    """A relative path was written from where the command ran: here, or above the folder."""
    for base in (Path(), *earlier.resolve().parents):
        if (base / written).exists():
            return str(base / written)
    raise hj.DataError(f"The {role} were in {written}, which is not here. Give --{role} FILE.")


def _compare_data(role: str, path: str, earlier: str | None) -> None:
    if earlier is None or not Path(path).is_file():
        _say(f"cannot tell whether the {role} in {path} have changed.")
    elif folder.digest(path) == earlier:
        _say(f"the {role} in {path} {'is' if role == 'population' else 'are'} unchanged.")
    else:
        warn(f"The {role} in {path} have changed since that run.", hj.DataWarning)


def _compare_results(path: Path, report: job.Report) -> None:
    try:
        earlier = json.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError):
        return _say(f"cannot read {path}, so the results are not compared.")
    moved = list(_differences(earlier, json.loads(report.as_json()), ""))
    if moved:
        _say(f"{len(moved):,} number(s) differ from {path}; the first is {moved[0]}.")
    else:
        _say(f"the numbers are the same as in {path}.")


def _differences(old: object, new: object, name: str) -> Iterator[str]:
    """Text is passed over, since a later version may word it otherwise."""
    if isinstance(old, dict):
        for key, value in old.items():
            own = new.get(key) if isinstance(new, dict) else None
            yield from _differences(value, own, f"{name} {key}".strip())
    elif isinstance(old, list):
        found = new if isinstance(new, list) else []
        yield from _differences(dict(enumerate(old)), dict(enumerate(found)), name)
    elif not isinstance(old, str) and not _same(old, new):
        yield f"{name}, which was {old} and is {new}"


def _same(old: object, new: object) -> bool:
    if isinstance(old, int | float) and isinstance(new, int | float):
        return math.isclose(old, new, rel_tol=_SAME, abs_tol=1e-12)
    return old == new


def _say(text: str) -> None:
    print(f"hedojax: {text}", file=sys.stderr)
