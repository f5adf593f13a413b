"""Labels on a column's values, some of which say that the value is not known."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hedojax.errors import DataWarning, argument, warn

_UNKNOWN = re.compile(
    r"missing|refus(ed|al|e$)|unknown|inapplicable|suppressed|withheld"
    r"|^n\.?/?a\.?$|^dk\b|n.?o?t know"
    r"|\bno (answer|response|data|information|reading)"
    r"|\bnot (measured|available|applicable|asked|reported|recorded|stated|answered|ascertained"
    r"|observed|collected|specified|in universe)",
    re.IGNORECASE,
)
_BELOW_GROUND = re.compile("basement|cellar|ground", re.IGNORECASE)  # as floor -1 is
_CODE = re.compile(r"-\d+|9+[6-9](\.9+)?")


def without_missing_codes(column: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    """Return the numbers with NaN for those whose label shows that they stand for no value.

    In any language, that is also so of a labelled code such as 99 or -1 that lies apart from the
    values that have no label.
    """
    present = np.unique(column.dropna().to_numpy(float))
    plain = present[~np.isin(present, list(labels))]
    step = np.diff(plain).max() if len(plain) > 1 else np.inf
    missing = {}
    if set(present) == {0, 1}:  # "not available" is then the answer no
        return column
    for code in present[np.isin(present, list(labels))].tolist():
        apart = np.abs(plain - code).min(initial=np.inf) > step
        apart = apart and not _BELOW_GROUND.search(labels[code])
        if _UNKNOWN.search(labels[code]) or (apart and _CODE.fullmatch(f"{code:.12g}")):
            missing[code] = f"{code:.12g} ({labels[code]!r})"
    if not missing:
        return column
    warn(
        f"In column {column.name!r}, {', '.join(missing.values())} was read as missing, by its "
        f"label. To keep it as a number, give {argument('numeric', [column.name])}.",
        DataWarning,
    )
    return column.mask(column.isin(list(missing)))
