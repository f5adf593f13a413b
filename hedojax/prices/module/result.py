"""The result of `fit_prices` with ``model=``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hedojax.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    warn_and_note,
)
from hedojax.inference.joint import SalesTable
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.markets import MarketOption
from hedojax.prices.module.function import Architecture, PriceModule
from hedojax.prices.module.regression import ModuleRegression
from hedojax.prices.module.training import (
    Training,
    has_kinks,
    is_like_a_formula,
    trained,
    untrained,
)
from hedojax.prices.result import PriceFit
from hedojax.report import tables
from hedojax.runtime.markets import for_markets
from hedojax.runtime.progress import step

_WORSE = 1.1  # a network's sum of squares over the regression's, beyond which it is ill trained


def train(
    architecture: Architecture,
    training: Training,
    spec: Specification,
    pilots: Sequence[LinearRegression],
) -> list[ModuleRegression]:
    """Each market's own copy of the module. ``pilots`` are regressions on the same columns."""
    _check_formula(spec)
    starts = [untrained(architecture, pilot, spec.absorbs) for pilot in pilots]
    rows = len(pilots[0].rows)
    network = not is_like_a_formula(starts[0], rows)
    kinked = network and has_kinks(starts[0], rows)

    def one_market(m: int) -> ModuleRegression:
        step(f"market {m + 1} of {len(pilots)}")
        if network and pilots[m].counts.residual_degrees(0) < 200:
            raise DataError(
                f"There are too few sales{spec.where(m)} for a network: {len(pilots[m].rows):,}. "
                "It needs 200 beyond any fixed effects. Use larger markets, or a formula."
            )
        sales = trained(replace(starts[m], network=network, kinked=kinked), pilots[m], training)
        regression = None if sales is None else ModuleRegression.of(sales, pilots[m])
        if regression is None:
            raise ConvergenceError(
                f"The module's least squares did not converge{spec.where(m)}. Scale its inputs "
                "and its output, or start it nearer the prices."
            )
        return regression

    regressions = for_markets(one_market, range(len(pilots)))
    if network:
        spec.cautions += _warn_of_network(spec, pilots, regressions, kinked)
    return regressions


def _check_formula(spec: Specification) -> None:
    if spec.endogenous or spec.pooled_by or spec.outcome.power is not None:
        raise FormulaError(
            "model= is not supported with instruments, pooled markets or boxcox(). Use a formula "
            "alone for those."
        )
    names = [column.name for column in spec.moving.columns]
    if sorted(names) != sorted(spec.amenities):
        extra = next((name for name in names if name not in spec.amenities), names[0])
        raise FormulaError(
            f"With model=, the formula only lists the columns: write {spec.amenities[0]} as it is, "
            f"and put {extra} in the module."
        )


def _warn_of_network(
    spec: Specification,
    pilots: Sequence[LinearRegression],
    regressions: Sequence[ModuleRegression],
    kinked: bool,
) -> list[str]:
    notes = []
    pairs = enumerate(zip(regressions, pilots, strict=True))
    if worse := [m for m, (own, pilot) in pairs if own.squares > _WORSE * pilot.squares]:
        notes += warn_and_note(
            f"The network fits worse than a straight line{spec.where(*worse)}, so its gradients "
            "are not to be trusted. Scale its inputs and its output to about one, or give it more "
            "steps=.",
            DataWarning,
        )
    if kinked:
        notes += warn_and_note(
            "The network is straight between kinks, as with ReLU, so its gradient jumps and its "
            "errors are rough. Use a smooth activation, such as jax.numpy.tanh.",
            DataWarning,
        )
    return notes


class ModuleFit(PriceFit):
    """A `PriceFit` whose coefficients are a module's parameters, named by their paths."""

    market_fits: Sequence[ModuleRegression]

    def __init__(
        self,
        formula: str,
        spec: Specification,
        sales: SalesTable,
        regressions: Sequence[ModuleRegression],
        market: MarketOption,
        annualize: float,
        at: str,
    ) -> None:
        super().__init__(formula, spec, sales, regressions, market, annualize, at)
        self.reader = replace(spec.reader, interacts=True)
        self.network = regressions[0].sales.network
        self.smoothable = False
        self.warns_outside = self.network
        self._architecture = regressions[0].function.shape.architecture

    @property
    def models(self) -> dict[Hashable, PriceModule]:
        shapes = (fit.function.shape for fit in self.market_fits)
        modules = (shape.architecture.module(shape.theta.copy(), shape.units) for shape in shapes)
        return dict(zip(self.spec.markets, modules, strict=True))

    def se(self) -> pd.DataFrame:
        """Standard errors, shaped like `coef`; NaN unless the sales determine every parameter."""
        if all(fit.identified for fit in self.market_fits):
            return super().se()
        return self.coef() * np.nan

    def vcov(self) -> pd.DataFrame:
        if not all(fit.identified for fit in self.market_fits):
            raise OptionError(
                "The sales determine the module's prices, but not each of its parameters, so those "
                "have no covariance. gradient(data) has the gradients' errors."
            )
        return super().vcov()

    def equal_gradients(self) -> pd.Series:
        raise OptionError("equal_gradients() is not supported with model=. Use a formula alone.")

    def summary(self) -> tables.Summary:
        """The module, the sample, and how well it fits each market."""
        how = "least squares"
        if self.network:
            how = f"a network, refitted along its {self.market_fits[0].rank} leading directions"
        count = len(self._architecture.names)
        facts = self._facts() | {"Module": f"{count:,} parameters in each market; {how}"}
        notes = [
            *self.summary_notes,
            "gradient() and plot() show the curves; models has the modules.",
        ]
        if self.network:
            notes.append("Its P'' is too noisy for the likelihood. In fit_mwtp, use method='gmm'.")
        table = self.by_market().join(self.r2()["R2"])
        return tables.summary("Hedonic prices (your module)", facts, [table], notes)

    def describe(self) -> str:
        return f"{self._architecture.title} for {super().describe()}"

    def _by_term(self, rows: list[np.ndarray]) -> pd.DataFrame:
        names = pd.Index(self._architecture.names, name="term")
        return pd.DataFrame(np.array(rows), self._market_index(), names)
