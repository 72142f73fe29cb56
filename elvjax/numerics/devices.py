"""One loop that runs the same on one device, on several, or on several hosts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def map_over_devices(function: Callable[[Any], Any], items: Any) -> Any:
    """`lax.map` with the items dealt out to every device. Each device gets all the results.

    Inside another such loop the devices are already taken, and the items stay where they are.
    """
    devices = jax.devices()
    if len(devices) == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    order = np.minimum(np.arange(count + -count % len(devices)), count - 1)

    def share(part: Any) -> Any:
        return jax.lax.all_gather(jax.lax.map(function, part), "device", tiled=True)

    results = jax.shard_map(
        share,
        mesh=Mesh(np.array(devices), ("device",)),
        in_specs=PartitionSpec("device"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], items))
    return jax.tree.map(lambda leaf: leaf[:count], results)
