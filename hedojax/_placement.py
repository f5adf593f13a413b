"""Where, and in what precision, the rows of a solve are held."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hedojax.core.sums import ROWS
from hedojax.errors import OptionError, _check_option

# How an argument is laid over the devices: whole on each, or split along its first or last axis.
WHOLE, FIRST, LAST = PartitionSpec(), PartitionSpec(ROWS), PartitionSpec(None, ROWS)


@dataclass(frozen=True)
class Placement:
    """Results never hold one: devices do not outlive their process."""

    devices: tuple[Any, ...] = ()
    mixed: bool = False

    @classmethod
    def read(cls, devices: Sequence[Any] | None, precision: str = "double") -> "Placement":
        _check_option("precision", precision, ["double", "mixed"])
        found = () if devices is None else tuple(np.ravel(devices))
        if not all(isinstance(d, jax.Device) for d in found) or len(set(found)) < len(found):
            raise OptionError("devices= must be distinct JAX devices, such as jax.local_devices().")
        if any(d.process_index != jax.process_index() for d in found):
            raise OptionError("devices= must be this process's own. For several, use fit_dataset.")
        return cls(found, precision == "mixed")

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (ROWS,))

    def narrowed(self, rows: Any) -> Any:
        """``rows`` in single precision, if that was asked for. Weights and sums stay double."""
        if not self.mixed:
            return rows
        return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, rows)

    def run(self, function: Callable[..., Any], arguments: Any, layout: Any, results: Any) -> Any:
        """Call a jitted function on this process's arrays, with their rows split over the devices.

        ``layout`` and ``results`` are prefix trees of `WHOLE`, `FIRST` and `LAST`. The last
        argument is the weights, which are zero for rows added to make the shares equal.
        """
        if not self.devices:
            return function(*arguments)
        weights = arguments[-1]
        own = sum(device.process_index == jax.process_index() for device in self.devices)

        def place(spec: PartitionSpec, part: Any) -> Any:
            def one(array: Any) -> Any:
                array = np.asarray(array)
                if spec != WHOLE and (extra := -array.shape[len(spec) - 1] % own):
                    widths = [(0, extra * (axis == len(spec) - 1)) for axis in range(array.ndim)]
                    array = np.pad(array, widths, "constant" if part is weights else "edge")
                return jax.make_array_from_process_local_data(NamedSharding(self.mesh, spec), array)

            return jax.tree.map(one, part)

        specs = jax.tree.flatten((layout, results))
        sharded = _sharded(function, self.mesh, tuple(specs[0]), specs[1])
        return sharded(*jax.tree.map(place, layout, arguments))


def own_rows(array: Any) -> np.ndarray:
    """This process's part of an array that was split along its first axis."""
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return np.concatenate([shard.data for shard in shards])


@functools.cache
def _sharded(
    function: Callable[..., Any], mesh: Mesh, specs: tuple[Any, ...], structure: Any
) -> Any:
    layout, results = jax.tree.unflatten(structure, specs)
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=layout, out_specs=results))
