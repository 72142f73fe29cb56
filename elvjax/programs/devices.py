"""One loop that runs the same on one device, on several, or on several hosts."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from elvjax.errors import InputError, listing


def map_over_devices(function: Callable[[Any], Any], items: Any) -> Any:
    """`lax.map` with the items dealt in turn to every device. Each device gets all the results.

    Inside another such loop the devices are already taken, and the items stay where they are.
    """
    devices = jax.devices()
    if len(devices) == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    dealt = np.arange(count + -count % len(devices)).reshape(-1, len(devices)).T.ravel()

    def share(part: Any) -> Any:
        return jax.lax.all_gather(jax.lax.map(function, part), "device", tiled=True)

    results = jax.shard_map(
        share,
        mesh=Mesh(np.array(devices), ("device",)),
        in_specs=PartitionSpec("device"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(jax.tree.map(lambda leaf: jnp.asarray(leaf)[np.minimum(dealt, count - 1)], items))
    return jax.tree.map(lambda leaf: leaf[np.argsort(dealt)[:count]], results)


def from_first_host(values: np.ndarray) -> np.ndarray:
    """Process 0's array, on every process. All must call it, with arrays of one shape."""
    if jax.process_count() == 1:
        return values
    from jax.experimental import multihost_utils

    return np.array(multihost_utils.broadcast_one_to_all(values))


def check_hosts_agree(inputs: Any) -> None:
    """Refuse inputs that differ between processes, which would mix their results or hang them."""
    if jax.process_count() == 1:
        return
    from jax.experimental import multihost_utils

    own = np.frombuffer(bytes.fromhex(digest(inputs)), np.uint32)
    digests = np.asarray(multihost_utils.process_allgather(own))
    if others := np.flatnonzero((digests != digests[0]).any(axis=1)).tolist():
        raise InputError(
            f"Process {listing(others)} does not have the inputs of process 0, or one of them "
            "could not use its own. Give all the same files, options and version of elvjax."
        )


def digest(tree: Any) -> str:
    """A hash of a pytree's structure, its static fields and every bit of its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    total = hashlib.sha256(repr((structure, [(one.shape, one.nbytes) for one in arrays])).encode())
    for array in arrays:
        total.update(array.tobytes())
    return total.hexdigest()[:32]
