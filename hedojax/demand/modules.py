"""A user's equinox module, as a function of one vector of parameters."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Slot:
    start: int
    shape: tuple[int, ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constant:
    value: Any


class Flattened(eqx.Module):
    """Every floating-point leaf is a parameter; ``start`` holds the user's values."""

    start: Float[Array, " p"]
    skeleton: Any
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, module: Any) -> "Flattened":
        values: list[float] = []
        names: list[str] = []

        def hollow(path: Any, leaf: Any) -> Any:
            if not eqx.is_inexact_array_like(leaf):
                return np.asarray(leaf) if eqx.is_array(leaf) else _Constant(leaf)
            name, slot = jax.tree_util.keystr(path).lstrip("."), _Slot(len(values), np.shape(leaf))
            values.extend(np.ravel(leaf).tolist())
            names.extend(name + (str(list(i)) if i else "") for i in np.ndindex(slot.shape))
            return slot

        skeleton = jax.tree.map_with_path(hollow, module)
        return cls(np.array(values), skeleton, tuple(names))

    def filled(self, theta: Float[Array, " p"]) -> Any:
        """The module with these parameters."""

        def fill(leaf: Any) -> Any:
            if isinstance(leaf, _Slot):
                return theta[leaf.start : leaf.start + math.prod(leaf.shape)].reshape(leaf.shape)
            return leaf.value if isinstance(leaf, _Constant) else leaf

        return jax.tree.map(fill, self.skeleton, is_leaf=lambda x: isinstance(x, _Slot | _Constant))
