"""A user's equinox module, in forms that compiled functions can take."""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from hedojax.core.arrays import Array
from hedojax.errors import HedojaxWarning, warn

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


class _Key(eqx.Module):
    """A random key, which NumPy cannot hold, as its bits and the name of its generator."""

    bits: np.ndarray
    generator: str = eqx.field(static=True)


class Flattened(eqx.Module, Generic[Module]):
    """Each leaf that is a float, or declared one, is a parameter. ``start`` has their values."""

    start: Float[Array, " p"]
    skeleton: PyTree
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(module: Module, fixed: bool = False) -> "Flattened[Module]":
        """Take the parameters out of ``module``, named by their paths. A ``fixed`` one has none."""
        values: list[float] = []
        names: list[str] = []

        def hollow(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> object:
            name = jax.tree_util.keystr(path).lstrip(".")
            if fixed or not _is_parameter(leaf, name, _annotation(module, path)):
                return _as_fixed(leaf)
            slot = _Slot(len(values), np.shape(leaf))
            values.extend(np.ravel(leaf).tolist())
            names.extend(name + (str(list(i)) if i else "") for i in np.ndindex(slot.shape))
            return slot

        skeleton = jax.tree.map_with_path(hollow, module, is_leaf=_is_dropout)
        return Flattened(np.array(values, float), skeleton, tuple(names))

    def filled(self, theta: Float[Array, " p"]) -> Module:
        """The module with these parameters."""

        def fill(leaf: object) -> object:
            if isinstance(leaf, _Slot):
                return theta[leaf.start : leaf.start + math.prod(leaf.shape)].reshape(leaf.shape)
            if isinstance(leaf, _Key):
                return jax.random.wrap_key_data(jnp.asarray(leaf.bits), impl=leaf.generator)
            return leaf.value if isinstance(leaf, _Constant) else leaf

        ours = _Slot | _Constant | _Key
        return jax.tree.map(fill, self.skeleton, is_leaf=lambda node: isinstance(node, ours))


def _is_dropout(node: object) -> bool:
    return isinstance(node, eqx.nn.Dropout)


def _as_fixed(leaf: object) -> object:
    """Return a leaf that is not estimated, in a form that a compiled function can take."""
    if _is_dropout(leaf):  # a price function is not random, and the rate is no parameter
        return _Constant(eqx.nn.Identity())
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return _Key(np.asarray(jax.random.key_data(leaf)), str(jax.random.key_impl(leaf)))
    return np.asarray(leaf) if eqx.is_array(leaf) else _Constant(leaf)


def _is_parameter(leaf: np.ndarray, name: str, annotation: str) -> bool:
    """A starting value typed as 1 is one too. It warns if only the user can know."""
    if eqx.is_inexact_array_like(leaf):
        return True
    whole = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
    if not (whole or type(leaf) is int):
        return False
    if re.search(r"\b[Ff]loat", annotation):
        return True
    if not re.search(r"\b(int|U?Int|Integer)\d*\b", annotation):
        warn(
            f"The module's {name} holds whole numbers, so it stays fixed. To estimate it, start it "
            "from floats, such as 1.0. If it is meant to be fixed, annotate the field as int.",
            HedojaxWarning,
        )
    return False


def _annotation(module: object, path: jax.tree_util.KeyPath) -> str:
    """That of the innermost field on the ``path``, as text."""
    found = ""
    for key in path:
        if dataclasses.is_dataclass(module) and isinstance(key, jax.tree_util.GetAttrKey):
            found = str({one.name: one.type for one in dataclasses.fields(module)}.get(key.name))
        children = jax.tree.leaves_with_path(module, lambda node, top=module: node is not top)
        module = dict(children)[(key,)]
    return found
