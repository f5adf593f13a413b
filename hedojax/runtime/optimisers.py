"""The optax optimisers that both stages use. optax is imported only when one is needed."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from hedojax.errors import OptionError

if TYPE_CHECKING:
    import optax


def check_search(optimizer: object, steps: object, batch_size: object) -> None:
    """Raise unless the user's arguments of those names go together."""
    for name, count in (("steps", steps), ("batch_size", batch_size)):
        if count is not None and not (isinstance(count, int | np.integer) and count > 0):
            raise OptionError(f"{name}={count!r} must be a positive whole number.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise OptionError("optimizer= must be an optax optimiser, such as optax.adam(0.01).")
    if batch_size and optimizer is None:
        raise OptionError("L-BFGS needs every row. With batch_size, pass optimizer= too.")


@functools.cache
def lbfgs() -> "optax.GradientTransformation":
    """Always the same object, so that its programs are compiled once."""
    import optax

    return optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5))
