"""The first stage that a saved record describes."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from hedojax.core.kernel import Grid, Interpolant
from hedojax.data.formula.parse import ParsedFormula, Slope
from hedojax.data.stored.archive import Record
from hedojax.data.stored.design import design_from, stand_in
from hedojax.data.stored.tables import labels_from
from hedojax.errors import OptionError
from hedojax.prices.flexible.neighbourhoods import Neighbourhoods, Place
from hedojax.prices.flexible.terms import Exposure, FlexibleTerms, HouseTerms, Spline
from hedojax.prices.formula import FormulaPrices
from hedojax.prices.interface import FirstStage
from hedojax.prices.kernel.robinson import KernelShape
from hedojax.prices.kernel.support import Support
from hedojax.prices.known import Prices, known_prices
from hedojax.prices.linear.across import Across
from hedojax.prices.linear.after import After
from hedojax.prices.linear.effects import EffectCoding
from hedojax.prices.linear.function import HedonicFunction, Typical
from hedojax.prices.linear.houses import HouseReader, moving_columns
from hedojax.prices.linear.named_effect import NamedEffect
from hedojax.prices.linear.outcome import Outcome
from hedojax.prices.linear.sales import LinearShape
from hedojax.prices.linear.undetermined import Undetermined
from hedojax.prices.market import EffectErrors, MarketFit
from hedojax.prices.module.function import (
    Architecture,
    ModuleFunction,
    ModuleShape,
    PriceModule,
    Units,
)
from hedojax.prices.repeat_sales.pricing import Reach, SurfacePrices
from hedojax.prices.repeat_sales.surface import Surface
from hedojax.prices.uncertainty import FunctionErrors


def prices_from(record: Record, context: Mapping[str, object]) -> FirstStage:
    """The reverse of `prices_record`. ``context`` has whatever was the user's own code."""
    if record["kind"] == "formula":
        return _LoadedFormula(record, context)
    if record["kind"] == "repeat sales":
        return _LoadedSurface(record)
    if record["arguments"]["gradient"] is not None:
        return known_prices(**record["arguments"])
    function = cast(Prices, own_code(context, "function", "known_prices"))
    return known_prices(**record["arguments"], function=function)


def errors_from(record: Record) -> FunctionErrors:
    """The reverse of `errors_record`."""
    effects = record["effects"]
    return FunctionErrors(record["loadings"], effects and EffectErrors(**effects))


def own_code(context: Mapping[str, object], argument: str, function: str) -> object:
    """What the user gave as that ``argument`` of one of our functions, given again."""
    if argument not in context:
        raise OptionError(
            f"This fit needs your own {argument}= of {function}, and a saved fit holds no code. "
            f"Pass it again, as in hedojax.load(path, context={{{argument!r}: ...}})."
        )
    return context[argument]


def check_parameters(argument: str, given: tuple[str, ...], saved: list[str]) -> None:
    """Raise unless a module has the parameters of the one that was saved."""
    if list(given) != saved:
        raise OptionError(
            f"context[{argument!r}] has {len(given):,} parameters, which are not the "
            f"{len(saved):,} that were saved ({', '.join(saved[:3])}, ...). Build it as you did "
            "for the fit; its values do not matter."
        )


class _Loaded(FirstStage):
    def __init__(self, record: Record) -> None:
        self.amenities = tuple(record["amenities"])
        self.discrete = tuple(record["discrete"])
        self.codings = {name: dict(pairs) for name, pairs in record.get("codings", [])}
        self.annualize = record["annualize"]
        self.warns_outside = record["warns outside"]
        self.doubts = record.get("doubts", [])
        self._record = record

    def describe(self) -> str:
        return self._record["description"]


class _LoadedFormula(_Loaded, FormulaPrices):
    def __init__(self, record: Record, context: Mapping[str, object]) -> None:
        super().__init__(record)
        self._regressions = record["regressions"]
        self.at = record["at"]
        self.columns_sold = record.get("columns sold", {})
        self.kernel = "support" in self._regressions[0]
        self.reader = self._read_formula(context)
        self.market = list(self.market_columns)
        self.log_price = self.reader.outcome.log
        markets = range(len(self.reader.markets))
        self.market_fits = [MarketFit.given(self._function(m, context)) for m in markets]

    def range_sold(self, m: int) -> np.ndarray:
        return self._regressions[m]["sold"]

    def undetermined(self, m: int, effects: bool) -> Undetermined | None:
        found = self._regressions[m].get("undetermined")
        return found and Undetermined(self.reader.basis(m), **found)

    def support(self, m: int) -> Support | None:
        return _support(self._regressions[m]["support"]) if self.kernel else None

    def _read_formula(self, context: Mapping[str, object]) -> HouseReader:
        record = self._record
        design = design_from(record["design"], context)
        left = record["outcome"]
        formula = ParsedFormula((left["text"],), (), True, ())
        named = record.get("effect")
        across = record.get("across")
        located = record.get("neighbourhoods")
        effect = named and NamedEffect(*(tuple(named[key]) for key in NamedEffect._fields))
        timed = record.get("after", named)  # format 1 has the periods in its effect
        after = timed and After(*(tuple(timed[key]) for key in After._fields))
        return HouseReader(
            amenities=self.amenities,
            split_by=tuple(record["split by"]),
            markets=labels_from(record["markets"]),
            pooled_by=tuple(record["pooled by"]),
            pooled=None if record["pooled"] is None else labels_from(record["pooled"]),
            design=design,
            moving=moving_columns(design, self.amenities, self.discrete, effect, self.codings),
            outcome=Outcome(formula, stand_in(left["columns"]), left["holds"]),
            coding=_coding(record["effects"]),
            codings=self.codings,
            interacts="module" in self._regressions[0],
            effect=effect,
            after=after,
            flexible=[_flexible(one["flexible"]) for one in self._regressions if "flexible" in one],
            neighbourhoods=located and Neighbourhoods(Place(*located[0]), located[1]),
            across=across and Across(**across | {"cells": labels_from(across["cells"])}),
            lacks_markets=record.get("lacks markets", False),
        )

    def _function(self, m: int, context: Mapping[str, object]) -> HedonicFunction:
        record = self._regressions[m]
        numbers = record["numbers"]
        means = (numbers[f"typical {name}"] for name in ("rest", "inputs", "price"))
        typical = Typical(*means)._replace(smearing=numbers.get("smearing"))
        box_cox = (numbers.get("power"), numbers.get("centre"))
        rest = (numbers["controls"], numbers["effects"], typical, *box_cox)
        if "module" in record:
            architecture = Architecture(cast(PriceModule, own_code(context, "model", "fit_prices")))
            check_parameters("model", architecture.names, record["module"]["parameters"])
            units = Units(**record["module"]["units"])
            return ModuleFunction(ModuleShape(architecture, numbers["module"], units), *rest)
        if self.kernel:
            level = _interpolant(record["grid"], numbers["level"])
            slope = _interpolant(record["grid"], numbers["slope"])
            return HedonicFunction(KernelShape(level, slope), *rest)
        return HedonicFunction(LinearShape(self.reader.basis(m), numbers["terms"]), *rest)


class _LoadedSurface(_Loaded, SurfacePrices):
    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.market = record["time"]
        self.reach = Reach(record["sd"], record["sold"], _support(record["support"]))
        surface = Surface(_interpolant(record["grid"], record["numbers"]["slope"]))
        self.market_fits = [MarketFit.given(surface)]


def _coding(record: Record) -> EffectCoding:
    names = tuple(map(tuple, record["sets"]))
    return EffectCoding(
        names=names,
        written=names,
        levels=list(map(labels_from, record["levels"])),
        present=[list(map(pd.Index, sets)) for sets in record["present"]],
        sizes=tuple(record["sizes"]),
        slopes=tuple(Slope(tuple(one["set"]), one["column"]) for one in record["slopes"]),
        centres=record["centres"],
        fewest=record.get("fewest", 1),
    )


def _flexible(record: Record) -> FlexibleTerms:
    exposures = [
        Exposure(*one[:2], *(Spline(*spline) for spline in one[2:])) for one in record["exposures"]
    ]
    splines = {name: Spline(*record["house"][name]) for name in ("own", "crossed")}
    return FlexibleTerms(tuple(exposures), HouseTerms(**record["house"] | splines))


def _interpolant(grid: Record, coef: np.ndarray) -> Interpolant:
    return Interpolant(Grid(grid["origin"], grid["width"], tuple(grid["cells"])), coef)


def _support(record: Record) -> Support:
    mass = _interpolant(record["grid"], record["mass"])
    return Support(mass, record["determined"], record["high"], record["enough"])
