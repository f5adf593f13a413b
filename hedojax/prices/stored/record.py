"""A first stage as a record of text and arrays, with none of its sales."""

import numpy as np

from hedojax.core.kernel import Interpolant
from hedojax.data.stored.archive import Record
from hedojax.data.stored.design import design_record
from hedojax.data.stored.disclosure import widened
from hedojax.data.stored.tables import labels_record
from hedojax.prices.formula import FormulaPrices
from hedojax.prices.interface import FirstStage
from hedojax.prices.kernel.robinson import KernelShape
from hedojax.prices.kernel.support import Support
from hedojax.prices.known import KnownPrices
from hedojax.prices.linear.across import Across
from hedojax.prices.linear.effects import EffectCoding
from hedojax.prices.linear.function import HedonicFunction
from hedojax.prices.linear.houses import HouseReader
from hedojax.prices.module.function import ModuleShape
from hedojax.prices.repeat_sales.pricing import SurfacePrices
from hedojax.prices.repeat_sales.surface import Surface
from hedojax.prices.uncertainty import FunctionErrors


def prices_record(prices: FirstStage) -> Record:
    """All that pricing other houses needs."""
    record = {
        "description": prices.describe(),
        "amenities": list(prices.amenities),
        "discrete": list(prices.discrete),
        "codings": [[name, list(coding.items())] for name, coding in prices.codings.items()],
        "annualize": prices.annualize,
        "warns outside": prices.warns_outside,
        "doubts": list(prices.doubts),
    }
    if isinstance(prices, FormulaPrices):
        return record | _formula_record(prices)
    if isinstance(prices, SurfacePrices):
        return record | _surface_record(prices)
    assert isinstance(prices, KnownPrices)
    return record | {"kind": "known", "arguments": prices.arguments}


def errors_record(prices: FirstStage, errors: FunctionErrors) -> Record:
    """One market's."""
    loadings = errors.loadings
    if isinstance(prices, FormulaPrices):
        loadings = loadings | {"controls": prices.reader.trimmed(loadings["controls"].T).T}
    effects = None if errors.effects is None else errors.effects._asdict()
    return {"loadings": loadings, "effects": effects}


def _formula_record(prices: FormulaPrices) -> Record:
    reader = prices.reader
    outcome = reader.outcome
    return {
        "kind": "formula",
        "at": prices.at,
        "outcome": {
            "text": outcome.text,
            "columns": list(filter(None, [outcome.column, outcome.size])),
            "holds": "log" if outcome.logged else "level",
        },
        "split by": list(reader.split_by),
        "markets": labels_record(reader.markets),
        "pooled by": list(reader.pooled_by),
        "pooled": None if reader.pooled is None else labels_record(reader.pooled),
        "design": design_record(reader.design),
        "effect": reader.effect and reader.effect._asdict(),
        "after": reader.after and reader.after._asdict(),
        "effects": _coding_record(reader.coding),
        "neighbourhoods": reader.neighbourhoods,
        "across": reader.across and across_record(reader.across),
        "lacks markets": reader.lacks_markets,
        "columns sold": prices.columns_sold,
        "regressions": [_regression_record(prices, reader, m) for m in range(len(reader.markets))],
    }


def across_record(across: Across) -> Record:
    """Return a boundary's sides as a record."""
    return across._asdict() | {"cells": labels_record(across.cells)}


def _coding_record(coding: EffectCoding) -> Record:
    return {
        "sets": [list(names) for names in coding.names],
        "levels": list(map(labels_record, coding.levels)),
        "present": [[own.to_numpy() for own in sets] for sets in coding.present],
        "sizes": list(coding.sizes),
        "slopes": [{"set": list(one.groups), "column": one.column} for one in coding.slopes],
        "centres": coding.centres,
    }


def _regression_record(prices: FormulaPrices, reader: HouseReader, m: int) -> Record:
    function = prices.market_fits[m].function
    assert isinstance(function, HedonicFunction)
    numbers = function.numbers() | {"controls": reader.trimmed(function.coef)}
    record: Record = {"numbers": numbers, "sold": prices.range_sold(m)}
    if undetermined := prices.undetermined(m, effects=True):
        record["undetermined"] = {
            "coef": reader.trimmed(undetermined.coef),
            "effects": undetermined.effects,
            "unit": reader.trimmed(undetermined.unit),
        }
    if reader.flexible:
        exposures, house = reader.flexible[m]
        record["flexible"] = {"exposures": exposures, "house": house._asdict()}
    if isinstance(function.shape, KernelShape):
        record["grid"] = _grid_record(function.shape.slope)
    if support := prices.support(m):
        record["support"] = _support_record(support)
    if isinstance(function.shape, ModuleShape):
        names = list(function.shape.architecture.names)
        record["module"] = {"parameters": names, "units": function.shape.units._asdict()}
    return record


def _surface_record(prices: SurfacePrices) -> Record:
    surface = prices.market_fits[0].function
    assert isinstance(surface, Surface)
    return {
        "kind": "repeat sales",
        "time": prices.market,
        "sd": prices.reach.sd,
        "sold": widened(prices.reach.sold),
        "support": _support_record(prices.reach.support),
        "grid": _grid_record(surface.slope),
        "numbers": surface.numbers(),
    }


def _grid_record(function: Interpolant) -> Record:
    grid = function.grid
    return {"origin": grid.origin, "width": grid.width, "cells": list(grid.cells)}


def _support_record(support: Support) -> Record:
    return {
        "grid": _grid_record(support.mass),
        "mass": support.mass.coef,
        "determined": support.determined,
        "high": np.asarray(support.high),
        "enough": float(support.enough),
    }
