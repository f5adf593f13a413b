"""Advice that names Python's arguments, in the command line's own flags."""

import re

_VALUED = "population|households|discount|years|cost|min_elasticity|income|aversion|annualize|by"
_REWORDED = {
    r"\b(moving|rents)=True\b": r"--\1",
    r"(?<!, )\bat='(smeared|observed)'": r"--at \1",
    rf"(?<![,(] )(?<!\()\b({_VALUED})=(?=[\d'-])": r"--\1 ",
    rf"\b({_VALUED})=(?=[\s.,]|$)": r"--\1",
    r"\bUse method='between'": "Use --method between",
    r"--min_elasticity": "--min-elasticity",
    r"notes\(\) has every caution, and table\b": "--json has every caution, and",
    r"See by_group, table and notes\(\)": "--json has every group, row and caution",
}


def in_flags(text: str) -> str:
    """The arguments of appraisals. One that a summary lists after a comma is left as it is."""
    for pattern, flag in _REWORDED.items():
        text = re.sub(pattern, flag, text)
    return text
