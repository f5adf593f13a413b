"""The command line's arguments."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

from hedojax import __version__

_PURPOSES = {
    "appraise": "say what a change in the amenity is worth, as far as the data allow",
    "benefit-cost": "set the present value of one or more policies beside their costs",
    "fit": "estimate an MWTP curve from a file of sales",
    "panel": "estimate a curve for each repeat buyer",
    "rerun": "repeat the run that wrote a folder, and say whether the data or the results changed",
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="hedojax", description="Willingness to pay for large changes in local amenities."
    )
    top.add_argument("--version", action="version", version=f"hedojax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    appraise = _estimating(commands.add_parser, "appraise")
    _cross_section(appraise)
    appraise.add_argument(
        "--elasticities",
        nargs="+",
        type=float,
        default=[2, 1, 0.5],
        metavar="E",
        help="of demand, to assume (default 2 1 0.5)",
    )
    _homes(appraise)
    _common(appraise, appraising=True)

    benefits = _estimating(commands.add_parser, "benefit-cost")
    _cross_section(benefits)
    _homes(benefits)
    _terms(benefits)
    _common(benefits, appraising=True, several=True)

    fit = _estimating(commands.add_parser, "fit")
    _cross_section(fit, needs_mwtp=True)
    fit.add_argument(
        "--method",
        default="ml",
        help="ml (default), between, gmm, ils, nls, bartik, ehn, rosen, flat, simple, "
        "unit_elastic, assumed",
    )
    for role in ("controls", "instruments"):
        fit.add_argument(f"--{role}", nargs="+", default=[], metavar="COL", help="for between")
    fit.add_argument("--elasticity", type=float, metavar="E", help="for --method assumed")
    fit.add_argument("--slope", type=float, metavar="A", help="for --method assumed")
    fit.add_argument("--form", default="linear", help="linear (default) or multiplicative")
    fit.add_argument("--tastes", default="normal", help="normal (default), t or skewed")
    fit.add_argument(
        "--rest-of-house",
        metavar="HOW",
        help="independent of the taste for the amenity, or chosen with it (the likelihood's "
        "default)",
    )
    _alike(
        fit.add_argument,
        {
            "--corrected": "for the first stage's noise",
            "--cluster-markets": "take markets as the clusters",
        },
        action=argparse.BooleanOptionalAction,
    )
    fit.add_argument(
        "--coordinates", nargs=2, metavar="COL", help="latitude and longitude, for flexible()"
    )
    fit.add_argument("--unit", help="such as m or ft, if --coordinates are x and y")
    _common(fit)

    for command in (appraise, fit):
        command.add_argument(
            "--published", action="store_true", help="the papers' likelihood, uncorrected"
        )

    panel = _estimating(commands.add_parser, "panel")
    panel.add_argument("--buyer", required=True, metavar="COL", help="the household's id")
    panel.add_argument("--time", required=True, metavar="COL", help="the year or date of sale")
    first = panel.add_mutually_exclusive_group(required=True)
    first.add_argument(
        "--prices", metavar="FORMULA", help="a regression first stage, by --market or else --time"
    )
    first.add_argument(
        "--house", metavar="COL", help="the house's id, for a repeat-sales first stage"
    )
    panel.add_argument(
        "--price", default="price", metavar="COL", help="with --house (default price)"
    )
    panel.add_argument(
        "--bandwidth",
        nargs="+",
        default=["rule"],
        metavar="H",
        help="with --house: amenity and time, or a rule",
    )
    panel.add_argument("--degree", type=_whole, help="with --house: 2 (default), or the papers' 1")
    panel.add_argument("--adjust", metavar="TERMS", help="attributes for Hansen's method")
    panel.add_argument("--terms", metavar="TERMS", help="more terms for each household")
    panel.add_argument(
        "--trim", nargs=2, type=float, metavar="P", help="percentiles of the slope to keep"
    )
    _common(panel)

    rerun = commands.add_parser(
        "rerun", help=_PURPOSES["rerun"], description=_PURPOSES["rerun"], allow_abbrev=False
    )
    rerun.add_argument("folder", metavar="FOLDER", help="an earlier run's --out")
    _alike(
        rerun.add_argument,
        {
            "--sales": "where the sales are now, if they moved",
            "--buyers": "the same for the buyers",
            "--population": "the same for the homes valued",
        },
        metavar="FILE",
    )
    rerun.add_argument(
        "--trust", action="store_true", help="run formulas that are more than plain arithmetic"
    )
    _output(rerun.add_argument)

    demo = commands.add_parser("demo", help="value a 30%% fall in crime on simulated sales")
    demo.add_argument("--n", type=_whole, default=200_000, help="number of sales (default 200,000)")
    replicate = commands.add_parser("replicate", help="redo the papers' Monte Carlo tables")
    replicate.add_argument("--replications", type=_whole, default=1000, help="of each design")
    for command in (fit, panel, demo, replicate):
        command.add_argument("--seed", type=_whole, default=0)
    return top


def flags_of(options: argparse.Namespace) -> dict[str, str]:
    """Return the flag for each argument that advice may name, while this command runs."""
    of_fit = ("method", "form", "tastes", "rest_of_house", "elasticity", "slope", "published")
    each = {**dict.fromkeys(of_fit, "hedojax fit "), **dict.fromkeys(vars(options), "")}
    return {name: f"{command}--{name.replace('_', '-')}" for name, command in each.items()}


def module_of(command: str) -> str:
    """The name of the module that runs a command."""
    return f"hedojax.cli.{command.replace('-', '_')}"


def _estimating(add: Callable[..., argparse.ArgumentParser], name: str) -> argparse.ArgumentParser:
    caution = "Formulas are run as Python code: use only ones that you trust."
    command = add(
        name, help=_PURPOSES[name], description=_PURPOSES[name], epilog=caution, allow_abbrev=False
    )
    command.add_argument(
        "sales", metavar="SALES", help="CSV, Excel, Stata, SPSS, SAS, R, Parquet or Feather"
    )
    command.add_argument("--buyers", metavar="FILE", help="by default the sales")
    command.add_argument("--amenity", required=True, metavar="COL")
    command.add_argument(
        "--market", metavar="COL", help="a price function for each value; a^b crosses two"
    )
    command.add_argument(
        "--annualize",
        type=float,
        default=1.0,
        metavar="X",
        help="yearly rent per unit of price, such as 0.05",
    )
    command.add_argument(
        "--at",
        help="for a log price: smeared (default), fitted, observed or typical",
    )
    command.add_argument(
        "--outcome", choices=["log", "level"], help="what the price's column holds"
    )
    command.add_argument(
        "--vcov", choices=["hetero", "iid"], help="the price regression's errors, unclustered"
    )
    command.add_argument(
        "--allow", nargs="+", default=[], metavar="KIND", help="refusals to overrule"
    )
    return command


def _cross_section(command: argparse.ArgumentParser, needs_mwtp: bool = False) -> None:
    command.add_argument(
        "--prices",
        required=True,
        metavar="FORMULA",
        help='such as "log(price) ~ crime + sqft | tract"',
    )
    command.add_argument(
        "--pooled", action=argparse.BooleanOptionalAction, help="whether markets share a regression"
    )
    command.add_argument("--effect", metavar="TERMS", help='the terms to value, such as "km:after"')
    _alike(
        command.add_argument,
        {
            "--cluster": "cluster both stages; a+b for two ways",
            "--weights": "row weights, in both files",
            "--link": "the sale's id in both files",
            "--id": "copy it into --out's values by household",
        },
        metavar="COL",
    )
    command.add_argument(
        "--mwtp",
        required=needs_mwtp,
        metavar="FORMULA",
        help='such as "crime ~ income | year"' if needs_mwtp else 'such as "crime ~ income"',
    )


def _homes(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--flexible",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="value by the flexible form of --prices (default), or take it as written",
    )
    homes = command.add_argument_group("the homes to value")
    homes.add_argument("--population", metavar="FILE", help="by default the buyers")
    homes.add_argument("--population-sheet", metavar="SHEET", help="its sheet or R data frame")
    homes.add_argument(
        "--households", metavar="X", help="how many each home stands for, a number or column"
    )
    homes.add_argument(
        "--moving",
        action=argparse.BooleanOptionalAction,
        help="let households re-sort; by default, if only some homes change",
    )
    homes.add_argument("--by", metavar="COL", help="give a range for each group")
    homes.add_argument(
        "--coordinates",
        nargs=2,
        metavar="COL",
        help="latitude and longitude, to allow for location and for a map in --out",
    )
    homes.add_argument("--unit", help="such as m or ft, if --coordinates are x and y")


def _terms(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("adding up").add_argument
    add("--years", required=True, type=float, metavar="N", help="that benefits last, or inf")
    add("--discount", required=True, type=float, metavar="RATE", help="such as 0.03 for 3%%")
    add("--cost", nargs="+", type=float, metavar="X", help="a present value, or one a scenario")
    add("--min-elasticity", type=float, default=0.1, metavar="E", help="assumed (default 0.1)")
    add("--income", metavar="COL", help="weight households by it")
    add("--aversion", type=float, default=1.0, metavar="X", help="to inequality (default 1)")
    add("--rents", action="store_true", help="the prices are yearly rents already")
    add("--names", nargs="+", metavar="NAME", help="of the scenarios; by default their columns")
    add("--currency", help="such as $ or PLN")
    add("--title", help="the policy's name")


def _common(
    command: argparse.ArgumentParser, appraising: bool = False, several: bool = False
) -> None:
    """With ``several``, each number or column of the change is a scenario."""
    results = command.add_argument_group("results")
    change = results.add_mutually_exclusive_group(required=appraising)
    _alike(
        change.add_argument,
        {
            "--change": "value adding X, a number or column",
            "--scale": "value multiplying by X",
            "--to": "value moving to X",
        },
        nargs="+" if several else None,
        metavar="X",
    )
    if not appraising:
        results.add_argument("--bootstrap", type=_whole, default=0, metavar="N", help="add N draws")
    _output(results.add_argument)
    files = command.add_argument_group("where a file is ambiguous")
    files.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    files.add_argument("--dayfirst", action="store_const", const=True)
    files.add_argument("--monthfirst", action="store_const", const=False, dest="dayfirst")
    files.add_argument("--encoding", help="such as cp1252")
    files.add_argument("--sep", help="the character between fields")
    files.add_argument("--header", type=_whole, metavar="LINE", help="where the column names are")
    _alike(
        files.add_argument,
        {
            "--columns": "the columns' names, if the file has none",
            "--text": "columns to leave as text",
            "--numeric": "columns to read as numbers",
        },
        nargs="+",
        default=[],
        metavar="COL",
    )
    files.add_argument("--sheet", help="the sales' Excel sheet or R data frame")
    files.add_argument("--buyers-sheet", metavar="SHEET", help="the same for the buyers")


def _output(add: Callable[..., argparse.Action]) -> None:
    add("--json", action="store_true", help="print one JSON object")
    add("--out", metavar="DIR", help="write tables, figures and the specification")
    add("--force", action="store_true", help="replace an earlier run's files")


def _alike(add: Callable[..., argparse.Action], helps: Mapping[str, str], **shared: Any) -> None:
    """Add options that differ only in their flags and their help."""
    for flag, text in helps.items():
        add(flag, help=text, **shared)


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)
