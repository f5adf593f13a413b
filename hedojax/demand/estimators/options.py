"""The arguments of `fit_mwtp` that only some methods take."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

from hedojax.core.likelihood import Density, Form
from hedojax.demand.estimators.public import SlopeEstimator
from hedojax.errors import check_option
from hedojax.inference.joint import JointDependence
from hedojax.runtime.optimisers import check_search
from hedojax.runtime.placement import Placement

if TYPE_CHECKING:
    import optax

LINEAR = ("form", "rest_of_house")  # they keep a curve linear in its parameters
SEARCH = ("optimizer", "steps", "batch_size")
_CROSS_TERMS = ("slopes", "tastes", "prices")


@dataclass(frozen=True)
class Options:
    """Checked on their own. An estimator's `Kind` says which of them it takes."""

    form: str | Form = "linear"
    tastes: str | Density = "normal"
    sigma: str = "common"
    cross_terms: bool | Sequence[str] = True
    pole: float | None = None
    optimizer: "optax.GradientTransformation | None" = None
    steps: int | None = None
    batch_size: int | None = None
    placement: Placement = field(default_factory=Placement)
    rest_of_house: str = "independent"
    elasticity: float | None = None
    slope: float | None = None
    own: SlopeEstimator | None = None  # given as the method
    dependence: JointDependence | None = None  # the fit's, for an estimator that compares markets

    def __post_init__(self) -> None:
        if not callable(self.form):
            check_option("form", self.form, ["linear", "multiplicative"])
        check_option("rest_of_house", self.rest_of_house, ["independent", "chosen"])
        check_option("sigma", self.sigma, ["common", "market"])
        for kind in self.crossed:
            check_option("cross_terms", kind, _CROSS_TERMS)
        check_search(self.optimizer, self.steps, self.batch_size)

    @property
    def crossed(self) -> tuple[str, ...]:
        """Which of slopes, tastes and prices have cross terms."""
        if isinstance(self.cross_terms, bool):
            return _CROSS_TERMS if self.cross_terms else ()
        if isinstance(self.cross_terms, str) or not isinstance(self.cross_terms, Iterable):
            return (self.cross_terms,)
        return tuple(self.cross_terms)

    def given(self) -> list[str]:
        """The options that differ from their defaults. Every method takes a placement."""
        names = []
        for option in fields(self):
            value = getattr(self, option.name)
            if option.name not in ("placement", "own", "dependence") and (
                callable(value) or value != option.default
            ):
                names.append(option.name)
        return names
