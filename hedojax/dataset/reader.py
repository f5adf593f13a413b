"""Read a data set a market at a time, and fit each one's prices."""

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from hedojax.data.discrete import is_discrete
from hedojax.data.labels import match
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.dataset.between import MarketBuyers
from hedojax.dataset.market import Market
from hedojax.dataset.request import CURVATURE, GRADIENT, MARKET, REST, ROW, Request
from hedojax.dataset.source import Source
from hedojax.demand.corrections import Corrections
from hedojax.demand.problem import Problem
from hedojax.errors import DataError
from hedojax.inference.levels import are_alike
from hedojax.prices.market import Derivatives
from hedojax.runtime.progress import step


class FirstPass(NamedTuple):
    """Each market's price ``coefficients``, and only what the second stage needs of its buyers.

    Attributes:
        buyers: this process's, market by market. ``rows`` has each market's.
        errors: draws of the error in each market's buyers' prices, if those are to be corrected.
        alike: whether sales that share a level of the amenity are.
    """

    coefficients: dict[Hashable, pd.DataFrame]
    buyers: pd.DataFrame
    rows: dict[Hashable, range]
    errors: list[Derivatives]
    log_price: bool
    alike: bool

    def draws(self, problem: Problem) -> Derivatives | None:
        """Return the ``errors`` for each of a problem's rows, whose examples have none."""

        def joined(*parts: np.ndarray) -> np.ndarray:
            examples = np.zeros(
                (len(problem.rows) - len(self.buyers), *parts[0].shape[1:]), np.float32
            )
            return pad(np.concatenate([examples, *parts]), problem.size)

        return jax.tree.map(joined, *self.errors) if self.errors else None


class Reader:
    """Reads a market's sales or buyers. With ``count``, the rows left out are recorded."""

    def __init__(
        self, request: Request, sold: Source, bought: Source, prices: str, mwtp: str
    ) -> None:
        self._request = request
        self._sold = sold
        self._bought = bought
        self._sales_columns = sold.named_in(prices, *request.design_columns)
        self._buyers_columns = bought.named_in(prices, mwtp, *request.buyers_columns)
        self._kept = [*bought.named_in(mwtp, *request.buyers_columns), GRADIENT, CURVATURE]
        found = match(pd.Index(bought.markets), pd.Index(sold.markets))
        if (found < 0).any():
            lost = bought.markets[found.argmin()]
            raise DataError(f"There are no sales in {request.market} {lost}, only buyers.")
        # The two tables may spell a market differently.
        self._buyers_label = {
            sold.markets[m]: label for m, label in zip(found, bought.markets, strict=True)
        }

    def first_pass(self, corrections: Corrections, count: bool = True) -> FirstPass:
        """Fit each market, holding one market's sales at a time."""
        coefficients = {}
        parts = {}
        errors = []
        levels = []
        for number, label in enumerate(self._sold.markets):
            market = self.market(label, count)
            coefficients[label] = market.coefficients()
            levels.append(market.by_level())
            log_price = market.log_price
            if label in self._buyers_label:
                buyers = self.buyers(label, market, count)
                parts[label] = buyers[[*self._kept, *[REST] * market.has_rest]].assign(
                    **{MARKET: number}
                )
                errors += [market.price_errors(buyers, number)] if corrections.noise else []
            del market
        totals = (
            processes.pooled(pd.concat(levels).rename_axis("level").reset_index())
            .groupby("level")
            .sum()
        )
        alike = not is_discrete(totals.index.to_numpy()) and are_alike(*totals.to_numpy().T)
        ends = itertools.pairwise(np.cumsum([0, *map(len, parts.values())]))
        rows = {label: range(*pair) for label, pair in zip(parts, ends, strict=True)}
        table = pd.concat(parts.values(), ignore_index=True)
        return FirstPass(coefficients, table, rows, errors, log_price, alike)

    def market(self, label: Hashable, count: bool) -> Market:
        step(f"{self._request.market} {label}")
        return Market(self._request, self._sold, label, self._sales_columns, count)

    def market_with_buyers(self, label: Hashable) -> MarketBuyers:
        market = self.market(label, count=False)
        return MarketBuyers(market, self.buyers(label, market, count=False))

    def buyers(self, label: Hashable, market: Market, count: bool) -> pd.DataFrame:
        """This process's usable buyers, with their prices."""
        with processes.together():
            table = self._bought.read(self._buyers_label[label], self._buyers_columns)
            table[ROW] = np.arange(len(table))
            prices = np.zeros((3, len(table)))

            def check(sample: Sample) -> None:
                self._request.drop_unusable(self._request.mwtp, sample)
                for name in self._request.columns:
                    sample.numeric(name)
                implicit = market.price(sample)
                self._request.vcov.read(sample)
                prices[:2] = implicit.gradient.ravel(), implicit.curvature.ravel()
                prices[2] = 0 if implicit.rest is None else implicit.rest

            table = self._bought.usable(table, check, count)
            gradient, curvature, rest = prices[:, table[ROW]]
            return table.assign(**{GRADIENT: gradient, CURVATURE: curvature, REST: rest})
