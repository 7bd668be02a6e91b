"""What a propagation must do to run on a mesh of devices, in each of JAX's three ways to shard.

- Inside `shard_map`, an array's type names the axes along which it varies. The carry of a loop
  and the arguments of a `custom_vjp` must agree in that, and `typed_alike` makes them.
- On an explicit mesh, the type holds the sharding, and `vmap` needs the mesh in every type.
- On an automatic mesh, XLA divides what it understands. `per_member` tells it of a foreign call.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jax.custom_batching import custom_vmap
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")
BatchedCall = Callable[..., Sequence[Array]]


@custom_vmap
def largest_in_batch(value: Array) -> Array:
    """Under `vmap`, the largest among the members. A branch on it is then skipped, not masked."""
    return value


largest_in_batch.def_vmap(lambda size, mapped, value: (largest_in_batch(value.max(axis=0)), False))


def typed_alike(tree: Tree, *others: PyTree) -> Tree:
    """`tree`, with each array on the mesh, and varying along the axes, of all in it and `others`.

    The values stay the same. Without a mesh this does nothing.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves((tree, others)) if isinstance(x, jax.Array)]
    varying = frozenset().union(*(each.manual_axis_type.varying for each in types))
    mesh = next((each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes), None)

    def cast(array: Array) -> Array:
        if mesh is not None and jax.typeof(array).sharding.mesh.empty:
            array = jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))
        missing = varying - jax.typeof(array).manual_axis_type.varying
        return jax.lax.pcast(array, tuple(sorted(missing)), to="varying") if missing else array

    return jax.tree.map(cast, tree) if varying or mesh is not None else tree


def per_member(
    call: BatchedCall, results: Sequence[ShapeDtypeStruct | Array], *arguments: Array
) -> Sequence[Array]:
    """A call without a derivative, of which each device does its share under a sharded `vmap`.

    Args:
        call: `call(shapes, *arrays)` gives arrays of these shapes. Each `vmap` adds a leading axis
            to all of them. It has length one in an array that the members share, which so is
            never copied.
        results: the shapes and types of one member's results.
        arguments: one member's arrays.
    """
    rank, types = arguments[0].ndim, [(result.shape, result.dtype) for result in results]

    def sized(*arrays: Array) -> list[Array]:
        batch = np.broadcast_shapes(*(x.shape[: arrays[0].ndim - rank] for x in arrays))
        return list(call([ShapeDtypeStruct(batch + shape, kind) for shape, kind in types], *arrays))

    return typed_alike(_with_batch_axes(sized, 0)(*arguments), arguments)


def _with_batch_axes(call: BatchedCall, depth: int) -> BatchedCall:
    mappable = custom_vmap(functools.partial(_divided, call, depth))

    @mappable.def_vmap
    def _(size: int, mapped: list[bool], *arguments: Array) -> tuple[Sequence[Array], list[bool]]:
        expanded = [x if own else x[None] for x, own in zip(arguments, mapped, strict=True)]
        results = _with_batch_axes(call, depth + 1)(*expanded)
        return results, [True] * len(results)

    return mappable


def _divided(call: BatchedCall, depth: int, *arguments: Array) -> Sequence[Array]:
    """Chooses the way to divide the first `depth` axes among the devices."""
    if depth == 0 or jax.sharding.get_abstract_mesh().manual_axes:
        return call(*arguments)
    shardings = [jax.typeof(x).sharding for x in arguments]
    if any(axes := _batch_axes(shardings, depth)):
        return _on_explicit_mesh(call, axes, typed_alike(arguments))
    on_mesh = any(sharding.mesh.size > 1 for sharding in shardings)
    return _by_xla(call, depth, arguments) if on_mesh else call(*arguments)


def _on_explicit_mesh(call: BatchedCall, axes: list, arguments: Sequence[Array]) -> list[Array]:
    mesh = jax.typeof(arguments[0]).sharding.mesh
    specs = tuple(_spec(axes, x.shape) for x in arguments)
    placed = map(jax.sharding.reshard, arguments, (NamedSharding(mesh, spec) for spec in specs))
    divided = jax.shard_map(
        call, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(*axes), check_vma=False
    )
    return list(divided(*placed))


def _by_xla(call: BatchedCall, depth: int, arguments: Sequence[Array]) -> list[Array]:
    """XLA finds the batch's sharding while it compiles, and then asks for one device's program."""

    def partition(
        mesh: Mesh | AbstractMesh, given: PyTree, results: list[ShapeDtypeStruct]
    ) -> tuple:
        wanted = _batch_axes([x.sharding for x in (*given, *results)], depth)
        if mesh.empty:
            mesh, wanted = _mesh_like(results[0], depth)
        # An uneven share would be filled up with numbers that mean nothing.
        axes = [
            axis if length % _devices_along(mesh, axis) == 0 else None
            for axis, length in zip(wanted, results[0].shape, strict=False)
        ]
        shardings = jax.tree.map(
            lambda x: NamedSharding(mesh, _spec(axes, x.shape)), (results, given)
        )
        return mesh, call, *shardings

    partitioned = custom_partitioning(call)
    rule = _rule(depth, arguments, jax.eval_shape(call, *arguments))
    partitioned.def_partition(partition, sharding_rule=rule)
    return partitioned(*arguments)


def _mesh_like(result: ShapeDtypeStruct, depth: int) -> tuple[AbstractMesh, list]:
    """A mesh that divides the batch as `result` is. XLA names none if no argument is sharded."""
    places = result.sharding.devices_indices_map(result.shape).values()
    counts = [len({place[axis].start for place in places}) for axis in range(depth)]
    names = [f"batch{axis}" for axis in range(depth)]
    return AbstractMesh((*counts, len(places) // math.prod(counts)), (*names, "copies")), names


def _rule(depth: int, arguments: Sequence[Array], results: Sequence[Array]) -> SdyShardingRule:
    """Names the axes, as in an einsum. Only the batch's may be divided."""
    names = [
        ArrayMapping(
            *(
                f"batch{axis}" if axis < depth and length > 1 else f"whole{index}_{axis}"
                for axis, length in enumerate(array.shape)
            )
        )
        for index, array in enumerate([*arguments, *results])
    ]
    whole = tuple(name for axes in names for name in axes if "whole" in name)
    count = len(arguments)
    return SdyShardingRule(
        tuple(names[:count]), tuple(names[count:]), need_replication_factors=whole
    )


def _batch_axes(shardings: Sequence[Sharding], depth: int) -> list:
    """The axes of the mesh along which the most divided array has its first `depth` axes."""
    specs = [[*getattr(sharding, "spec", ()), *[None] * depth][:depth] for sharding in shardings]
    return max(specs, key=lambda axes: sum(axis is not None for axis in axes))


def _spec(axes: list, shape: tuple[int, ...]) -> PartitionSpec:
    """The batch's axes of the mesh, but for those along which an array is shared."""
    return PartitionSpec(*(a if n > 1 else None for a, n in zip(axes, shape, strict=False)))


def _devices_along(mesh: Mesh | AbstractMesh, axis: str | tuple[str, ...] | None) -> int:
    names = (axis,) if isinstance(axis, str) else axis or ()
    return math.prod(mesh.shape[name] for name in names)
