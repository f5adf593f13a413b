"""What the buyers take from the first stage unless the user says otherwise: weights and errors."""

from typing import NamedTuple, cast

import numpy as np

from hedojax.data.files.table import Table
from hedojax.data.sample import PerRow, Sample
from hedojax.demand.inherited import buyers_vcov, clusters_of_sales
from hedojax.demand.problem import Problem
from hedojax.errors import Caution, DataWarning, OptionError, argument, check_option, warn
from hedojax.inference.dependence import (
    FEW_CLUSTERS,
    ClusterOption,
    Vcov,
    VcovOption,
)
from hedojax.inference.joint import SalesTable
from hedojax.prices.interface import FirstStage
from hedojax.workflows.appraisal.assumed import UnitElasticity


class Weighted(NamedTuple):
    """The buyers' table, their weights, and whether those are counts."""

    table: Table
    weights: PerRow | None
    frequency: bool

    @classmethod
    def read(
        cls, prices: FirstStage, buyers: Table | None, weights: PerRow | None, kind: str | None
    ) -> "Weighted":
        """Buyers who are sales keep the sales' weights. ``kind`` is the ``weights_type``."""
        sales = prices.sales
        if buyers is None and sales is None:
            raise OptionError(
                f"known_prices has no sales to stand for the buyers. Pass {argument('buyers')}."
            )
        check_option("weights_type", kind or "aweights", ["aweights", "fweights"])
        inherits = weights is None and sales is not None and sales.weights is not None
        if buyers is not None and not inherits:
            return cls(buyers, weights, kind == "fweights")
        assert sales is not None
        counted = kind == "fweights" if kind else sales.dependence.counts is not None
        if buyers is None:
            return cls(sales.sample.frame, sales.weights if weights is None else weights, counted)
        sample = Sample(buyers, "buyers")
        own = _weights_of_sales(sales, sample)
        return cls(sample.frame, own, counted and own is not None)

    def describe(self) -> str:
        if self.weights is None:
            return ""
        source = self.weights if isinstance(self.weights, str) else "an array"
        return f"{source} as counts of households" if self.frequency else source


def sampled(
    problem: Problem, vcov: VcovOption | None, cluster: ClusterOption, link: str | bool | None
) -> UnitElasticity:
    """Return the buyers with their errors, which by default are those of `fit_mwtp`."""
    inherits = vcov is None and cluster is None and clusters_of_sales(problem)
    df = _df_if_in_few_clusters(problem) if inherits else None
    parsed = Vcov("hetero") if df else buyers_vcov(problem, vcov, cluster)
    errors = problem.sources_of_error(parsed, link)
    errors.dependence.among_buyers.check_enough()
    return UnitElasticity(problem, errors, df)


def _df_if_in_few_clusters(problem: Problem) -> int | None:
    """The sales' degrees of freedom, if the buyers are a few chosen areas and no sample of them."""
    sales = cast(SalesTable, problem.prices.sales)
    bought = sales.dependence.vcov.read(problem.sample)[problem.rows].cluster_count()
    sold = sales.dependence[np.flatnonzero(sales.sample.keep)].cluster_count()
    if bought is None or sold is None or bought >= FEW_CLUSTERS or 2 * bought > sold:
        return None
    return sold - 1


def _weights_of_sales(sales: SalesTable, buyers: Sample) -> PerRow | None:
    """Theirs, if the buyers are sales too. It warns of any that may have been meant."""
    price = sales.columns.price
    named = sales.weights if isinstance(sales.weights, str) else None
    if price in buyers and named is not None and named in buyers:
        return named
    if price in buyers and named is None and len(buyers) == len(sales.sample):
        prices = (buyers.values(price), sales.sample.values(price))
        if np.array_equal(*prices, equal_nan=True):
            return sales.weights
    if price in buyers or (named is not None and named in buyers):
        warn(
            Caution(
                "The sales have weights, but these buyers count alike.",
                f"Pass {argument('weights')} if they should have them too.",
            ),
            DataWarning,
        )
    return None
