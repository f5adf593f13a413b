"""The arguments of `fit_mwtp` that only some methods take."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hedojax._placement import Placement
from hedojax.errors import OptionError, _check_option

SEARCH = ("optimizer", "steps", "batch_size")
_CROSS_TERMS = ("slopes", "tastes", "prices")


@dataclass(frozen=True)
class Options:
    form: Any = "linear"
    tastes: Any = "normal"
    sigma: str = "common"
    cross_terms: Any = True
    pole: float | None = None
    optimizer: Any = None
    steps: int | None = None
    batch_size: int | None = None
    placement: Placement = field(default_factory=Placement)

    def __post_init__(self) -> None:
        if not callable(self.form):
            _check_option("form", self.form, ["linear", "multiplicative"])
        _check_option("sigma", self.sigma, ["common", "market"])
        for kind in self.crossed:
            _check_option("cross_terms", kind, _CROSS_TERMS)
        for name, count in (("steps", self.steps), ("batch_size", self.batch_size)):
            if count is not None and not (isinstance(count, int | np.integer) and count > 0):
                raise OptionError(f"{name}={count!r} must be a positive whole number.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise OptionError("optimizer= must be an optax optimiser, such as optax.adam(0.01).")
        if self.batch_size and self.optimizer is None:
            raise OptionError("L-BFGS needs every row. With batch_size, pass optimizer= too.")

    @property
    def crossed(self) -> tuple[str, ...]:
        if isinstance(self.cross_terms, bool):
            return _CROSS_TERMS * self.cross_terms
        return (self.cross_terms,) if isinstance(self.cross_terms, str) else tuple(self.cross_terms)

    def given(self) -> list[str]:
        """The options that differ from their defaults."""
        values = ((one.name, getattr(self, one.name), one.default) for one in fields(self)[:-1])
        return [name for name, value, default in values if callable(value) or value != default]

    def only(self, allowed: Collection[str], what: str) -> None:
        if extra := [name for name in self.given() if name not in allowed]:
            raise OptionError(f"{extra[0]}= does not apply to {what}. Leave it out.")
