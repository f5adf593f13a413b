"""A user's equinox module, in forms that compiled functions can take."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from hedojax.core.arrays import Array

Module = TypeVar("Module")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Slot:
    """Where a leaf's values lie in the vector."""

    start: int
    shape: tuple[int, ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constant:
    """A leaf that is not an array, and so cannot be an argument of a compiled function."""

    value: object


class Packed(eqx.Module, Generic[Module]):
    """Its arrays are arguments, and its other leaves are constants of the program."""

    leaves: PyTree

    @staticmethod
    def of(module: Module) -> "Packed[Module]":
        def pack(leaf: object) -> object:
            return np.asarray(leaf) if eqx.is_array(leaf) else _Constant(leaf)

        return Packed(jax.tree.map(pack, module))

    def unpacked(self) -> Module:
        def unpack(leaf: object) -> object:
            return leaf.value if isinstance(leaf, _Constant) else leaf

        return jax.tree.map(unpack, self.leaves, is_leaf=lambda x: isinstance(x, _Constant))


class Flattened(eqx.Module, Generic[Module]):
    """Every floating-point leaf is a parameter; ``start`` holds the user's values."""

    start: Float[Array, " p"]
    skeleton: PyTree
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(module: Module) -> "Flattened[Module]":
        """Take the parameters out of ``module``, and name each by its path."""
        values: list[float] = []
        names: list[str] = []

        def hollow(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> object:
            if not eqx.is_inexact_array_like(leaf):
                return np.asarray(leaf) if eqx.is_array(leaf) else _Constant(leaf)
            name = jax.tree_util.keystr(path).lstrip(".")
            slot = _Slot(len(values), np.shape(leaf))
            values.extend(np.ravel(leaf).tolist())
            names.extend(name + (str(list(i)) if i else "") for i in np.ndindex(slot.shape))
            return slot

        skeleton = jax.tree.map_with_path(hollow, module)
        return Flattened(np.array(values), skeleton, tuple(names))

    def filled(self, theta: Float[Array, " p"]) -> Module:
        """The module with these parameters."""

        def fill(leaf: object) -> object:
            if isinstance(leaf, _Slot):
                return theta[leaf.start : leaf.start + math.prod(leaf.shape)].reshape(leaf.shape)
            return leaf.value if isinstance(leaf, _Constant) else leaf

        return jax.tree.map(fill, self.skeleton, is_leaf=lambda x: isinstance(x, _Slot | _Constant))
