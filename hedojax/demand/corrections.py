"""The default likelihood: the papers', with corrections that are always applied."""

from dataclasses import dataclass

import numpy as np

from hedojax.demand.estimators.methods import Method
from hedojax.errors import OptionError, argument

TOO_FEW_MARKETS = (
    "Fewer than four markets share an intercept, so the errors cannot come from their scatter. "
    "The slope rests on the assumed shapes of prices and of tastes, and on tastes being the same "
    "in any markets that do share one."
)


@dataclass(frozen=True)
class Corrections:
    """Which are applied.

    Attributes:
        published: whether the papers' estimator, and its intervals, were asked for.
        house: let taste go with the rest of the house, wherever gradients grow with that.
        noise: correct for the first stage's error.
        markets: take the markets as the clusters, where enough share an intercept.
    """

    published: bool = False
    house: bool = False
    noise: bool = False
    markets: bool = False

    @classmethod
    def read(
        cls,
        method: Method,
        published: bool = False,
        rest_of_house: str | None = None,
        corrected: bool | None = None,
        cluster_markets: bool | None = None,
    ) -> "Corrections":
        """From the arguments of `fit_mwtp`."""
        given = {"published": published, "corrected": corrected, "cluster_markets": cluster_markets}
        likelihood = isinstance(method, str) and method == "ml"
        for name, value in given.items():
            if not isinstance(value, bool | np.bool_ | None):
                raise OptionError(f"{name}={value!r} must be True or False.")
            if value and not likelihood and name != "published":
                raise OptionError(
                    f"{name}= applies only to {argument('method', 'ml')}. Leave it out."
                )
        default = likelihood and not published
        house = None if rest_of_house is None else rest_of_house == "chosen"
        chosen = (
            default if one is None else bool(one) for one in (house, corrected, cluster_markets)
        )
        return cls(bool(published), *chosen)
