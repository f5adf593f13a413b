"""What the errors assume about how the sales and the buyers were drawn."""

from typing import Any

import numpy as np

from hedojax.data.sample import Sample
from hedojax.demand.problem import Problem
from hedojax.errors import OptionError
from hedojax.inference.dependence import Vcov, warn_if_few_clusters
from hedojax.inference.link import link_by_content, link_by_id
from hedojax.inference.two_stage import TwoSamples
from hedojax.prices.base import FirstStage
from hedojax.prices.estimated import EstimatedPrices


class Sampling:
    """How the data are assumed to have been drawn: ``vcov``, and how the two tables relate.

    Attributes:
        buyers: dependence among the buyers in use.
        both: the same with the sales, or None if the first stage is taken as exact.
        sales_rows: positions in the sales table, in the order of the first stage's pieces.
    """

    def __init__(self, problem: Problem, vcov: Vcov, first_stage_error: bool, link: Any) -> None:
        if not (link is None or link is False or isinstance(link, str)):
            raise OptionError(f"link={link!r} must be a column of both tables, False or None.")
        self.vcov, self._problem, self._link = vcov, problem, link
        self.buyers = vcov.read(problem.sample, problem.counts)[problem.rows]
        self.clusters = self.buyers.count(" among the buyers")
        warn_if_few_clusters(vcov, self.clusters)
        self.both: TwoSamples | None = None
        prices = problem.prices
        if not isinstance(prices, EstimatedPrices):
            self.description = f"{vcov}; the price function is taken as known"
        elif not first_stage_error:
            self.description = f"{vcov}; second stage only, without the first stage's error"
        else:
            self.sales_rows = np.concatenate([piece.fit.rows for piece in problem.implicit.pieces])
            self.both, relation = self._relate(prices, link)
            self.description = f"{vcov}; both stages. {relation}"

    def own_sale(self) -> np.ndarray:
        """Each buyer's row in the sales table, or −1."""
        problem = self._problem
        return own_sales(problem.prices, problem.sample, self._link)[problem.rows]

    def _relate(self, prices: EstimatedPrices, link: Any) -> tuple[TwoSamples, str]:
        problem, sample = self._problem, prices._sample
        sales = prices._dependence[self.sales_rows]
        buyer_of_sale = np.full(len(sample) + 1, -1)
        if self.vcov.columns and all(name in sample for name in self.vcov.columns):
            joint = self.buyers.stack(self.vcov.read(sample)[self.sales_rows])
            both = TwoSamples(self.buyers, sales, buyer_of_sale[self.sales_rows], joint)
            return both, f"Sales and buyers are linked by {' and '.join(self.vcov.columns)}"
        buyer_of_sale[self.own_sale()] = np.arange(len(problem.rows))
        both = TwoSamples(self.buyers, sales, buyer_of_sale[self.sales_rows], None)
        linked = np.count_nonzero(both.buyer_of_sale >= 0)
        how = f"by {link}" if link else "by the columns that they share"
        relation = f"{linked:,} of {len(problem.rows):,} buyers are linked to their own sale, {how}"
        if not linked:
            relation = "Sales and buyers are taken as unrelated samples"
        elif linked == len(problem.rows) == len(self.sales_rows):
            relation = "Sales and buyers are the same sales"
        if not sales.independent:
            relation += f"; the sales are {sales.vcov}"
        elif not self.buyers.independent and linked < len(self.sales_rows):
            relation += (
                f"; other sales lack {', '.join(self.vcov.columns)} and count as independent"
            )
        return both, relation


def own_sales(prices: FirstStage, buyers: Sample, link: Any = None) -> np.ndarray:
    """The same for every row of a buyers' table."""
    if link is False or not isinstance(prices, EstimatedPrices):
        return np.full(len(buyers), -1)
    if link is None:
        return link_by_content(prices._sample, buyers, *prices._identifying_columns())
    return link_by_id(prices._sample, buyers, link)
