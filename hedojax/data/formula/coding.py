"""The columns that stand for a factor's categories."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from hedojax.data.formula.expression import Indicators
from hedojax.data.labels import match, show
from hedojax.errors import FormulaError


class Coded(NamedTuple):
    """One column: its number for each level, and whether it marks the base that the user chose."""

    name: str
    values: np.ndarray
    base: bool = False


def code(label: str, levels: pd.Index, contrasts: object, reduced: bool) -> list[Coded]:
    """The columns for ``levels``; one fewer if they are ``reduced``."""
    if isinstance(contrasts, Indicators):
        return _indicators(label, levels, contrasts, reduced)
    given = TreatmentContrasts if contrasts is None else contrasts
    given = given() if isinstance(given, type) else given
    scheme = given if isinstance(given, Contrasts) else CustomContrasts(given)
    chosen = isinstance(scheme, TreatmentContrasts) and scheme != type(scheme)()
    listed = levels.tolist()
    try:
        coding = scheme.get_coding_matrix(listed, reduced_rank=reduced)
        others = scheme.get_coding_matrix(listed, reduced_rank=True) if chosen else coding
    except (ValueError, KeyError) as error:
        raise _cannot_code(label, levels, str(error)) from None
    pattern = scheme.get_factor_format(listed, reduced_rank=reduced)
    return [
        Coded(pattern.format(name=label, field=key), coding[key].to_numpy(float), key not in others)
        for key in coding.columns
    ]


def _indicators(text: str, levels: pd.Index, coding: Indicators, reduced: bool) -> list[Coded]:
    """Named as pyfixest names them."""
    omitted = np.array([0] if reduced else [], int)
    if coding.ref is not None:
        refs = pd.Index(np.ravel(np.array(coding.ref, object)))
        omitted = match(refs, levels)
        if (omitted < 0).any():
            raise _cannot_code(text, levels, f"ref={refs[omitted.argmin()]!r} is not one of them.")
    return [
        Coded(f"{coding.label}::{show(level)}", (np.arange(len(levels)) == j).astype(float))
        for j, level in enumerate(levels)
        if j not in omitted
    ]


def _cannot_code(text: str, levels: pd.Index, cause: str) -> FormulaError:
    known = ", ".join(map(show, levels[:10])) + (", ..." if len(levels) > 10 else "")
    return FormulaError(f"Cannot code {text}, whose levels are {known}: {cause}")
