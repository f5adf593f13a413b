"""Advice that names Python's arguments, in the command line's own flags."""

import argparse
import re

_OF_FIT = ("method", "form", "tastes", "rest_of_house", "elasticity", "slope", "bootstrap")
_REWORDED = {
    r"vcov=\{'CRV1': '([^']*)'\}": r"cluster='\1'",
    r"(or )?use vcov='hetero'": r"\1leave out --cluster",
    r"\b(flexible|moving)=False": r"--no-\1",
    r"\bvcov=(?=[\s.,;]|$)": "cluster=",
    r"dayfirst=True or False \(--dayfirst, --monthfirst\)": "--dayfirst or --monthfirst",
    r" \(--(sheet|text|numeric|decimal)\)": "",
    r"\bhedojax\.(appraise|bound_slope)\b": "hedojax appraise",
    r"\bhedojax\.bootstrap\b": "bootstrap=",
    r"notes\(\) has every caution, and table\b": "--json has every caution, and",
    r"See by_group, table and notes\(\)": "--json has every group, row and caution",
    r"coef\(\), tidy\(\) and table\(\) have": "With --out, prices.csv has",
    r"\bfirst stage's plot\(\)": "first stage's figure (--out)",
    r"(?<![\w.])(diagnose|profile_interval|notes|gradient|plot)\(": r"Python's \1(",
    r"\bhedojax\.(?=ex_post|prepare|sensitivity)": "Python's hedojax.",
}
_VALUE = r"""'[^']*'|"[^"]*"|\['[^']*'\]|True|-?\d[\w.+-]*(?<!\.)|(?=[\s.,;:)]|$)"""
# What is left alone comes first: a call such as bs(x, df=4), and a summary's list of settings.
_ARGUMENT = re.compile(
    rf"\w\([^()]*\)|^ *(?:Model|Prices|Buyers)\b(?::|  ).*|\b(?P<name>[a-z_]+)=(?P<value>{_VALUE})",
    re.MULTILINE,
)


def in_flags(text: str, options: argparse.Namespace) -> str:
    """For the command that has these ``options``."""

    def as_flag(found: re.Match[str]) -> str:
        name = found["name"]
        if name is None or not (name in options or name in _OF_FIT):
            return found[0]
        flag = f"{'' if name in options else 'hedojax fit '}--{name.replace('_', '-')}"
        value = found["value"].strip("[]")
        value = re.sub(r"^'([\w.,-]+)'$", r"\1", value) if len(value) > 3 else value
        return flag if value in ("", "True") else f"{flag} {value}"

    for pattern, words in _REWORDED.items():
        text = re.sub(pattern, words, text)
    return _ARGUMENT.sub(as_flag, text)
