"""What a check found, in numbers, and the warning that is made from them."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

from hedojax.errors import HedojaxWarning


@dataclass(frozen=True, kw_only=True)
class Finding(abc.ABC):
    """A departure from a fit's assumptions that is large beside the slope's error.

    A number that the check does not measure is NaN.

    Attributes:
        category: the class of its warning.
        bias: about how far the estimated slope lies above the true one; negative if too steep.
        error_factor: about how many times as large the error should be.
        noise_share: the share of the information on the slope that is estimation error.
        statistic: the χ² of the test that found it.
    """

    category: ClassVar[type[HedojaxWarning]]
    bias: float = math.nan
    error_factor: float = math.nan
    noise_share: float = math.nan
    statistic: float = math.nan

    @property
    @abc.abstractmethod
    def message(self) -> str:
        """The warning: the cause, its effect and a remedy."""

    @property
    def too_steep(self) -> bool:
        """Whether it makes the slope too steep."""
        return self.bias < 0
