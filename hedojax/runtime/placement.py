"""Where, and in what precision, the rows of a solve are held."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from hedojax.core.arrays import Array
from hedojax.core.sums import ROWS
from hedojax.errors import OptionError, check_option
from hedojax.generics import Tree

# How an argument is laid over the devices: whole on each, or split along its first or last axis.
WHOLE = PartitionSpec()
FIRST = PartitionSpec(ROWS)
LAST = PartitionSpec(None, ROWS)


def on_host(tree: Tree) -> Tree:
    """``tree`` with NumPy arrays. Results hold these: JAX unpickles its own in single precision."""
    return jax.tree.map(np.asarray, tree)


@dataclass(frozen=True)
class Placement:
    """The ``devices`` and ``precision`` arguments.

    Results never hold one, since devices do not outlive their process.
    """

    devices: tuple[jax.Device, ...] = ()
    mixed: bool = False

    @classmethod
    def read(cls, devices: Sequence[jax.Device] | None, precision: str = "double") -> "Placement":
        """Check the user's arguments."""
        check_option("precision", precision, ["double", "mixed"])
        found = () if devices is None else tuple(np.ravel(devices))
        if not all(isinstance(d, jax.Device) for d in found) or len(set(found)) < len(found):
            raise OptionError("devices= must be distinct JAX devices, such as jax.local_devices().")
        if any(device.process_index != jax.process_index() for device in found):
            raise OptionError("devices= must be this process's own. For several, use fit_dataset.")
        return cls(found, precision == "mixed")

    def on_first_device(self) -> contextlib.AbstractContextManager[object]:
        """A context in which work that is not split runs on the first of the devices."""
        return jax.default_device(self.devices[0]) if self.devices else contextlib.nullcontext()

    def in_precision(self, rows: Tree) -> Tree:
        """``rows`` in single precision, if that was asked for. Weights and sums stay double."""
        if not self.mixed:
            return rows
        return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, rows)

    def run(
        self, function: Callable[..., Tree], arguments: PyTree, layout: PyTree, results: PyTree
    ) -> Tree:
        """Call a jitted function on this process's arrays, with their rows split over the devices.

        ``layout`` and ``results`` are prefix trees of `WHOLE`, `FIRST` and `LAST`. The last
        argument is the weights, which are zero for rows added to make the shares equal.
        """
        if not self.devices:
            return function(*arguments)
        mesh = Mesh(np.array(self.devices), (ROWS,))
        shares = sum(device.process_index == jax.process_index() for device in self.devices)

        def place(spec: PartitionSpec, part: PyTree) -> PyTree:
            def place_array(array: Array) -> jax.Array:
                local = np.asarray(array)
                if spec != WHOLE:
                    local = _evened(local, len(spec) - 1, shares, zeros=part is arguments[-1])
                return jax.make_array_from_process_local_data(NamedSharding(mesh, spec), local)

            return jax.tree.map(place_array, part)

        specs, structure = jax.tree.flatten((layout, results))
        sharded = _sharded(function, mesh, tuple(specs), structure)
        return sharded(*jax.tree.map(place, layout, arguments))


def own_rows(array: jax.Array) -> np.ndarray:
    """This process's part of an array that was split along its first axis."""
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return np.concatenate([shard.data for shard in shards])


def _evened(array: np.ndarray, axis: int, shares: int, zeros: bool) -> np.ndarray:
    """Extend ``axis`` to a multiple of ``shares``, with zeros or with copies of the last row."""
    extra = -array.shape[axis] % shares
    if not extra:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, extra)
    return np.pad(array, widths, "constant" if zeros else "edge")


@functools.cache
def _sharded(
    function: Callable[..., Tree],
    mesh: Mesh,
    specs: tuple[PartitionSpec, ...],
    structure: jax.tree_util.PyTreeDef,
) -> Callable[..., Tree]:
    layout, results = jax.tree.unflatten(structure, specs)
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=layout, out_specs=results))


class KeepsDeviceCopies:
    """An object that caches arrays on the device, in attributes that pickles leave out.

    Their names start with "resident".
    """

    def __getstate__(self) -> dict[str, object]:
        return {name: one for name, one in vars(self).items() if not name.startswith("resident")}
