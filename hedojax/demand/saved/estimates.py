"""`Estimates` as a record of text and arrays, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from hedojax.analysis.interface import ErrorKind
from hedojax.core.likelihood import Form
from hedojax.data.formula.basis import Basis, MovingColumns
from hedojax.data.stored.archive import Record
from hedojax.data.stored.design import design_from, design_record
from hedojax.data.stored.disclosure import widened
from hedojax.data.stored.tables import labels_from, labels_record
from hedojax.demand.curves import (
    Additive,
    ByMarket,
    Curve,
    Custom,
    Joint,
    Multiplicative,
    UnitElastic,
)
from hedojax.demand.estimates import Estimates, Uncertainty
from hedojax.inference.ratio import SlopeInterval
from hedojax.prices.stored.loaded import check_parameters, errors_from, own_code, prices_from
from hedojax.prices.stored.record import errors_record, prices_record
from hedojax.runtime.modules import Flattened


@dataclass(frozen=True)
class _LoadedEstimates(Estimates):
    saved: Uncertainty

    @property
    def uncertainty(self) -> Uncertainty:
        return self.saved


def estimates_record(estimates: Estimates) -> Record:
    """All that valuing a population needs."""
    covariance, functions = estimates.uncertainty
    by_market = "market" in estimates.curve.reads  # or their labels are not needed
    return {
        "prices": prices_record(estimates.prices),
        "amenities": list(estimates.amenities),
        "at": estimates.at,
        "curve": _curve_record(estimates.curve),
        "theta": estimates.theta,
        "design": design_record(estimates.terms.design),
        "market columns": list(estimates.market_columns),
        "markets": labels_record(estimates.markets[: None if by_market else 0]),
        "span": widened(estimates.span),
        "direction": estimates.direction,
        "errors": estimates.errors_are._asdict(),
        "covariance": covariance,
        "function errors": [errors_record(estimates.prices, errors) for errors in functions],
    }


def estimates_from(
    record: Record, context: Mapping[str, object], slope_interval: SlopeInterval | None
) -> Estimates:
    """The reverse of `estimates_record`. ``context`` has whatever was the user's own code."""
    amenities = tuple(record["amenities"])
    terms = MovingColumns(design_from(record["design"], context), amenities)
    functions = list(map(errors_from, record["function errors"]))
    return _LoadedEstimates(
        prices=prices_from(record["prices"], context),
        amenities=amenities,
        at=record["at"],
        curve=_curve_from(record["curve"], terms.basis(0), record["theta"].size, context),
        theta=record["theta"],
        terms=terms,
        market_columns=tuple(record["market columns"]),
        markets=labels_from(record["markets"]),
        span=record["span"],
        direction=record.get("direction"),
        errors_are=ErrorKind(**record["errors"]),
        slope_interval=slope_interval,
        saved=Uncertainty(record["covariance"], functions),
    )


def _curve_record(curve: Curve) -> Record:
    if isinstance(curve, Multiplicative):
        return {"form": "multiplicative", "sign": curve.sign}
    if isinstance(curve, UnitElastic):
        return {"form": "unit-elastic", "pole": curve.pole, "side": curve.side}
    if isinstance(curve, Joint):
        return {"form": "joint", "amenities": curve.amenities}
    if isinstance(curve, Custom):
        return {"form": "module", "parameters": list(curve.form.names)}
    return {"form": {Additive: "linear", ByMarket: "by market"}[type(curve)]}


def _curve_from(record: Record, basis: Basis, size: int, context: Mapping[str, object]) -> Curve:
    match record["form"]:
        case "linear":
            return Additive(basis=basis, size=size)
        case "multiplicative":
            return Multiplicative(basis=basis, size=size, sign=record["sign"])
        case "unit-elastic":
            return UnitElastic(basis=basis, size=size, pole=record["pole"], side=record["side"])
        case "by market":
            return ByMarket(size=size)
        case "joint":
            return Joint(amenities=record["amenities"], size=size)
        case "module":
            form = Flattened.of(cast(Form, own_code(context, "form", "fit_mwtp")))
            check_parameters("form", form.names, record["parameters"])
            return Custom(form=form, size=size)
    raise ValueError(f"there is no form {record['form']!r}")
