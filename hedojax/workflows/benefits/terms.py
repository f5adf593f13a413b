"""The terms on which benefits are added up, as the user gave them."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hedojax.errors import OptionError, argument

Cost: TypeAlias = float | Mapping[str, float] | Sequence[float] | None

_HIGHEST_RATE = 0.3  # beyond it, the user meant per cent


class Terms(NamedTuple):
    """As in `benefit_cost`."""

    years: float
    discount: float
    min_elasticity: float
    income: str | None
    aversion: float
    currency: str | None
    title: str

    def check(self) -> None:
        """Raise for any of the terms that cannot be meant."""
        if not (_is_number(self.discount) and self.discount >= 0):
            raise OptionError(
                f"{argument('discount', self.discount)} must be a yearly rate, such as 0.03."
            )
        if self.discount > _HIGHEST_RATE:
            raise OptionError(
                f"{argument('discount', self.discount)} is {100 * self.discount:,.4g}% a year. "
                f"For {self.discount:g}%, write {argument('discount', self.discount / 100)}."
            )
        if not (_is_number(self.years) and self.years >= 1 and self.years == np.floor(self.years)):
            raise OptionError(
                f"{argument('years', self.years)} must be a whole number of one or more, or inf."
            )
        if math.isinf(self.years) and not self.discount:
            raise OptionError(
                f"Benefits that last for ever need a {argument('discount')} above zero."
            )
        if not (_is_number(self.min_elasticity) and 0 <= self.min_elasticity < np.inf):
            raise OptionError(
                f"{argument('min_elasticity', self.min_elasticity)} must be the size of an "
                "elasticity, such as 0.1, or 0 for no floor."
            )
        if not (_is_number(self.aversion) and 0 <= self.aversion < np.inf):
            raise OptionError(
                f"{argument('aversion', self.aversion)} must be zero or more, such as 1."
            )
        for name in ("income", "currency", "title"):
            if not isinstance(getattr(self, name), str | None):
                raise OptionError(
                    f"{name}= must be text, not {type(getattr(self, name)).__name__}."
                )

    @property
    def annuity(self) -> float:
        """The present value of one a year, at each year's end."""
        if not self.discount:
            return float(self.years)
        return -math.expm1(-self.years * math.log1p(self.discount)) / self.discount

    def horizon(self) -> str:
        """Such as "over 30 years, discounted at 3%"."""
        years = "for ever" if math.isinf(self.years) else f"over {self.years:,.0f} years"
        years = "over one year" if self.years == 1 else years
        return f"{years}, discounted at {100 * self.discount:g}%"


def read_costs(cost: Cost, names: Sequence[str]) -> dict[str, float]:
    """Each scenario's; NaN if none was given."""
    given: object = cost.to_dict() if isinstance(cost, pd.Series) else cost
    if given is None:
        return dict.fromkeys(names, np.nan)
    if isinstance(given, Mapping):
        costs = {str(name): one for name, one in given.items()}
    elif isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(names):
            raise OptionError(
                f"{argument('cost')} has {len(given)} entries for {len(names)} scenario(s)."
            )
        costs = dict(zip(names, given, strict=True))
    else:
        costs = dict.fromkeys(names, given)
    if unmatched := sorted(set(costs) ^ set(names)):
        raise OptionError(
            f"{argument('cost')} and the scenarios do not both have {unmatched[0]!r}. Give one "
            f"cost, or one for each of {', '.join(map(repr, names))}."
        )
    for name, one in costs.items():
        if not (_is_number(one) and 0 <= one < np.inf):
            raise OptionError(
                f"The cost of {name!r} is {one!r}. It must be a present value, of zero or more."
            )
    return {name: float(costs[name]) for name in names}


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
