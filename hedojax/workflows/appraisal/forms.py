"""Which form of the price function an appraisal rests on, and what the reader is told of it."""

from typing import NamedTuple

import pandas as pd

from hedojax.data.periods import is_period
from hedojax.errors import Caution, ConvergenceError, DataError
from hedojax.prices.flexible.fit import FlexibleFit
from hedojax.prices.flexible.neighbourhoods import NEIGHBOURHOOD
from hedojax.prices.interface import FirstStage
from hedojax.prices.result import PriceFit

_LEFT_WITHIN = 0.1  # of the amenity's variance; with less, it is hardly more than location
_AREAS = 10  # a category with so many levels may well be one of areas


class Forms(NamedTuple):
    """The price functions behind an appraisal.

    Attributes:
        main: the one behind the range and the central figure.
        unlocated: ``main`` without its neighbourhoods, if they leave little of the amenity.
        cautions: why a form could not be fitted, if that is so.
    """

    main: FirstStage
    unlocated: FirstStage | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, prices: FirstStage, flexible: bool) -> "Forms":
        """Return the fullest forms that the sales allow, or without ``flexible`` the user's own."""
        base = prices.written if isinstance(prices, FlexibleFit) else prices
        if not (flexible and isinstance(base, PriceFit) and base.can_be_flexible):
            return cls(prices)
        cautions = []
        for located in (True, False) if base.place else (False,):
            try:
                main = _flexible_form(base, located)
            except (DataError, ConvergenceError) as error:
                lacking = "effects for neighbourhoods" if located else "flexible form"
                cautions.append(
                    Caution(f"The prices have no {lacking}, which cannot be fitted.", error.note)
                )
                continue
            confounded = located and _share_within_neighbourhoods(main) < _LEFT_WITHIN
            unlocated = _flexible_form(base, False) if confounded else None
            return cls(main, unlocated, tuple(cautions))
        return cls(prices, None, tuple(cautions))


def what_is_assumed(prices: FirstStage) -> list[str]:
    """Return a sentence each on the form and on location, unless the ``prices`` allow for them."""
    sentences = []
    if prices.sales and not (isinstance(prices, FlexibleFit) and prices.has_flexible_terms):
        sentences.append("That confidence takes the form of the price function as right.")
    if isinstance(prices, PriceFit) and not _allows_for_location(prices):
        sentences.append(
            f"It credits {' and '.join(prices.amenities)} with whatever goes with it, as the "
            "prices allow for location by neither coordinates nor area effects."
        )
    return sentences


def _flexible_form(written: PriceFit, located: bool) -> PriceFit:
    place = written.place if located else None
    return written.forms.get(located) or FlexibleFit(written, written.amenities, place)


def _share_within_neighbourhoods(prices: PriceFit) -> float:
    """Return the least share of an amenity's variance in its markets that the effects leave."""
    sample = prices.sales.sample
    levels = pd.DataFrame({name: sample.values(name)[sample.keep] for name in prices.amenities})
    groupings = (sample.labels(NEIGHBOURHOOD), sample.groups(prices.reader.split_by))
    means = (levels.groupby(one.codes[sample.keep]).transform("mean") for one in groupings)
    within, whole = (((levels - mean) ** 2).sum() for mean in means)
    return float((within / whole).min())


def _allows_for_location(prices: PriceFit) -> bool:
    """Instruments and before-and-after designs have their own answer to it."""
    spec = prices.spec
    categories = (text for text, levels in spec.design.levels.items() if len(levels) >= _AREAS)
    names = [name for crossed in spec.effects for name in crossed]
    names += [name for text in categories for name in spec.design.factors[text].columns]
    areas = [name for name in names if not is_period(prices.sales.sample, name)]
    return bool(spec.endogenous or spec.effect or set(areas) - set(prices.amenities))
