"""Willingness to pay for large changes in local amenities, from house sales.

The names in ``__all__`` are public, as are those that `hedojax.core`, `hedojax.prepare` and
`hedojax.simulate` list. Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hedojax.errors import (
    Caution,
    ClusteringWarning,
    CollinearityWarning,
    ConvergenceError,
    DataError,
    DataWarning,
    DiscreteAmenityWarning,
    DroppedRowsWarning,
    ExtrapolationWarning,
    FormulaError,
    HedojaxError,
    HedojaxWarning,
    IdentificationWarning,
    InferenceWarning,
    MarketTastesWarning,
    NoisyGradientsWarning,
    NotIdentifiedError,
    OptionError,
    RestOfHouseWarning,
    WeakInstrumentWarning,
)

if TYPE_CHECKING:
    from hedojax import core, prepare, simulate
    from hedojax.analysis.bootstrap import Bootstrap, BootstrapWelfare, bootstrap
    from hedojax.analysis.comparison import Comparison, compare
    from hedojax.analysis.welfare import Welfare
    from hedojax.data.files.table import read_table
    from hedojax.dataset.fit import DatasetFit, fit_dataset
    from hedojax.demand.bounds.result import SlopeBounds, bound_slope
    from hedojax.demand.estimators.between import Between
    from hedojax.demand.estimators.public import AcrossMarkets, Choices, SlopeEstimator
    from hedojax.demand.fit import fit_mwtp
    from hedojax.demand.identification.departures.finding import Finding
    from hedojax.demand.identification.diagnosis import Diagnosis
    from hedojax.demand.model import Model, ModelSolution
    from hedojax.demand.result import MWTPFit
    from hedojax.demand.saved.result import SavedFit, SavedPrices, load
    from hedojax.inference.ratio import SlopeRatio
    from hedojax.panel.fit import connect_the_dots
    from hedojax.panel.result import DotsFit
    from hedojax.prices.fit import fit_prices
    from hedojax.prices.known import known_prices
    from hedojax.prices.repeat_sales.fit import RepeatSalesFit, fit_repeat_sales
    from hedojax.prices.result import PriceFit
    from hedojax.report.columns import MarketTable
    from hedojax.report.export import latex_safe
    from hedojax.workflows.appraisal.appraise import appraise
    from hedojax.workflows.appraisal.result import Appraisal
    from hedojax.workflows.benefits.benefit_cost import benefit_cost
    from hedojax.workflows.benefits.result import BenefitCost
    from hedojax.workflows.ex_post.ex_post import ex_post
    from hedojax.workflows.places.boundary import BoundaryFit, fit_boundary
    from hedojax.workflows.places.rings import RingFit, fit_rings
    from hedojax.workflows.sensitivity import Sensitivity, sensitivity

__version__ = "0.1.0"

# Imported on first use, so that `hedojax --help` does not wait for JAX.
_PACKAGES = ("core", "prepare", "simulate")
_HOMES = {
    "AcrossMarkets": "demand.estimators.public",
    "Appraisal": "workflows.appraisal.result",
    "BenefitCost": "workflows.benefits.result",
    "Between": "demand.estimators.between",
    "Bootstrap": "analysis.bootstrap",
    "BootstrapWelfare": "analysis.bootstrap",
    "BoundaryFit": "workflows.places.boundary",
    "Choices": "demand.estimators.public",
    "Comparison": "analysis.comparison",
    "DatasetFit": "dataset.fit",
    "Diagnosis": "demand.identification.diagnosis",
    "DotsFit": "panel.result",
    "Finding": "demand.identification.departures.finding",
    "MWTPFit": "demand.result",
    "MarketTable": "report.columns",
    "Model": "demand.model",
    "ModelSolution": "demand.model",
    "PriceFit": "prices.result",
    "RepeatSalesFit": "prices.repeat_sales.fit",
    "RingFit": "workflows.places.rings",
    "SavedFit": "demand.saved.result",
    "SavedPrices": "demand.saved.result",
    "Sensitivity": "workflows.sensitivity",
    "SlopeBounds": "demand.bounds.result",
    "SlopeEstimator": "demand.estimators.public",
    "SlopeRatio": "inference.ratio",
    "Welfare": "analysis.welfare",
    "appraise": "workflows.appraisal.appraise",
    "benefit_cost": "workflows.benefits.benefit_cost",
    "bootstrap": "analysis.bootstrap",
    "bound_slope": "demand.bounds.result",
    "compare": "analysis.comparison",
    "connect_the_dots": "panel.fit",
    "ex_post": "workflows.ex_post.ex_post",
    "fit_boundary": "workflows.places.boundary",
    "fit_dataset": "dataset.fit",
    "fit_mwtp": "demand.fit",
    "fit_prices": "prices.fit",
    "fit_repeat_sales": "prices.repeat_sales.fit",
    "fit_rings": "workflows.places.rings",
    "known_prices": "prices.known",
    "latex_safe": "report.export",
    "load": "demand.saved.result",
    "read_table": "data.files.table",
    "sensitivity": "workflows.sensitivity",
}

__all__ = [
    "AcrossMarkets",
    "Appraisal",
    "BenefitCost",
    "Between",
    "Bootstrap",
    "BootstrapWelfare",
    "BoundaryFit",
    "Caution",
    "Choices",
    "ClusteringWarning",
    "CollinearityWarning",
    "Comparison",
    "ConvergenceError",
    "DataError",
    "DataWarning",
    "DatasetFit",
    "Diagnosis",
    "DiscreteAmenityWarning",
    "DotsFit",
    "DroppedRowsWarning",
    "ExtrapolationWarning",
    "Finding",
    "FormulaError",
    "HedojaxError",
    "HedojaxWarning",
    "IdentificationWarning",
    "InferenceWarning",
    "MWTPFit",
    "MarketTable",
    "MarketTastesWarning",
    "Model",
    "ModelSolution",
    "NoisyGradientsWarning",
    "NotIdentifiedError",
    "OptionError",
    "PriceFit",
    "RepeatSalesFit",
    "RestOfHouseWarning",
    "RingFit",
    "SavedFit",
    "SavedPrices",
    "Sensitivity",
    "SlopeBounds",
    "SlopeEstimator",
    "SlopeRatio",
    "WeakInstrumentWarning",
    "Welfare",
    "appraise",
    "benefit_cost",
    "bootstrap",
    "bound_slope",
    "compare",
    "connect_the_dots",
    "core",
    "ex_post",
    "fit_boundary",
    "fit_dataset",
    "fit_mwtp",
    "fit_prices",
    "fit_repeat_sales",
    "fit_rings",
    "known_prices",
    "latex_safe",
    "load",
    "prepare",
    "read_table",
    "sensitivity",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"hedojax.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"hedojax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hedojax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
