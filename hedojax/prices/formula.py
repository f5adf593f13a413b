"""Price any table with a formula's price functions, whether just fitted or loaded from a file."""

import abc
import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hedojax.data.formula.basis import MovingColumns
from hedojax.data.sample import BEFORE, Sample
from hedojax.errors import held_warnings
from hedojax.prices.interface import OUTSIDE, FirstStage, ImplicitPrices, amenity_levels
from hedojax.prices.kernel.support import Support, drop_unsupported
from hedojax.prices.likeness import LevelsSold
from hedojax.prices.linear.function import HedonicFunction, priced_at
from hedojax.prices.linear.houses import HouseReader, MarketHouses
from hedojax.prices.linear.outcome import logged_columns
from hedojax.prices.linear.undetermined import Undetermined
from hedojax.prices.market import PricedMarket


class FormulaPrices(FirstStage):
    """A subclass says which houses the sales of each regression, numbered ``m``, could price."""

    annualize: float
    at: str
    reader: HouseReader

    @property
    def market_columns(self) -> tuple[str, ...]:
        return self.reader.split_by or self.reader.pooled_by

    @property
    def rings(self) -> MovingColumns | None:
        return self.reader.moving if self.reader.moving.rings else None

    @property
    def logged_columns(self) -> set[str]:
        return logged_columns(self.reader.design, self.reader.outcome)

    @functools.cached_property
    def levels_sold(self) -> dict[str, LevelsSold]:
        if self.sales is None:
            return {}
        columns = self.market_columns
        return {name: LevelsSold.of(self.sales, columns, name) for name in self.amenities}

    @abc.abstractmethod
    def range_sold(self, m: int) -> np.ndarray:
        """The lowest and the highest level of each amenity (2 × amenities)."""

    @abc.abstractmethod
    def undetermined(self, m: int, effects: bool) -> Undetermined | None:
        """What the sales leave open, if anything, for houses with or without fixed ``effects``."""

    def support(self, m: int) -> Support | None:
        """Where a kernel has enough sales."""
        return None

    def lacks_prices(self, sample: Sample) -> bool:
        if not (self.log_price and self.at == "observed"):
            return False
        price = self.reader.outcome.column
        return price not in sample or bool(np.isnan(sample.values(price)[sample.keep]).any())

    def price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        price = priced_at(at or self.at, self.log_price)
        markets, found = self.reader.read(sample, price, self.annualize)
        priced_markets = [
            PricedMarket(self.market_fits[m], houses, rows) for m, (rows, houses) in found.items()
        ]
        z = amenity_levels(sample, amenities)
        implicit = ImplicitPrices.of(priced_markets, sample, z, markets)
        implicit.at = price
        self.drop_undetermined(sample, found)

        outside = np.zeros(len(sample), bool)
        checked = []
        for m, (rows, houses) in found.items():
            levels = np.asarray(houses.z)[:, : len(rows)].T
            low, high = self.range_sold(m)
            outside[rows[((levels < low) | (levels > high)).any(axis=1)]] = True
            if support := self.support(m):
                checked.append((rows, support.check(levels)))
        implicit.flags[OUTSIDE] = outside
        if self.reader.after:
            implicit.flags[BEFORE] = self.reader.before_effect(sample)
        if self.kernel:
            drop_unsupported(sample, implicit, checked)
        return implicit

    def comparable(
        self, sample: Sample, amenities: tuple[str, ...], implicit: ImplicitPrices
    ) -> np.ndarray | None:
        """If the amenity interacts with other attributes, P′ at one level in each market."""
        has_mean = not (self.rings or self.codings)  # no level lies between two names
        reader = self.reader
        # A flexible form's gradients are noisier than the rest of the house, which they follow.
        by_house = reader.moving.has_inputs or (reader.flexible and implicit.rest is None)
        if not (has_mean and (reader.interacts or by_house)):
            return super().comparable(sample, amenities, implicit)
        common = sample.moved(amenities[0], implicit.market_means(sample.keep))
        with held_warnings():  # about the columns, which were read before
            gradient = self.price(common, amenities, implicit.at).gradient[:, 0]
        return np.where(np.isfinite(gradient), gradient, implicit.gradient[:, 0])

    def drop_undetermined(
        self, sample: Sample, found: Mapping[int, MarketHouses], gradients: bool = True
    ) -> None:
        """Leave out the houses, as the ``reader`` found them, that the sales do not price.

        Without ``gradients``, a fitted value is enough.
        """
        unpriced = np.zeros(len(sample), bool)
        for m, (rows, houses) in found.items():
            if self.reader.interacts and houses.at != "typical":  # then every control matters
                houses = replace(houses, others=houses.inputs, at="fitted")
            if undetermined := self.undetermined(m, houses.effects is not None):
                function = self.market_fits[m].function
                if houses.at == "typical" and isinstance(function, HedonicFunction):
                    houses = replace(houses, inputs=function.inputs(houses))
                unpriced[rows] = undetermined.rows(houses, gradients)[: len(rows)]
        sample.drop(unpriced, "attributes that no sale in the market prices")
