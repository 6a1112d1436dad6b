"""How `vmap` runs a computation whose course depends on its data: in lockstep on an accelerator, in turn on a CPU.

In lockstep, which is what `vmap` does by itself, a loop runs until its slowest instance ends, and every instance takes
both sides of each branch. An accelerator makes up for that by its parallelism. A CPU does not: it is faster to solve
one instance after the other, each within the cache, and the program is smaller too. Results differ only by rounding.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxdcop._support.trees import PyTree, Tree, as_batch
from jaxdcop.compilation.jaxprs import Value


def in_turn_on_cpu(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, which `vmap` turns into a loop on a CPU.

    The function must capture no traced value, and must not be differentiated.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit  # so that it is traced once
    def plain(*leaves: Value) -> Tree:
        return function(*jax.tree.unflatten(structure, leaves))

    if plain.trace(*leaves).jaxpr.effects:  # such as a sum over the batch, which needs all instances at once
        return plain(*leaves)
    with_rule = custom_vmap(plain)

    @with_rule.def_vmap
    def for_batch(size: int, is_mapped: list[bool], *leaves: Value) -> tuple[Tree, PyTree]:
        in_lockstep = jax.vmap(plain, tuple(0 if each else None for each in is_mapped))
        if size == 1:  # such as a schedule of one environment. The `vmap` around this one then gets the loop
            results = as_batch(
                with_rule(*(leaf[0] if each else leaf for leaf, each in zip(leaves, is_mapped, strict=True)))
            )
        elif any(map(_may_be_sharded, leaves)):  # a loop would leave all devices but one idle
            results = in_lockstep(*leaves)
        else:
            in_turn = jax.jit(partial(_in_turn, plain, is_mapped))
            traced = in_turn.trace(*leaves)
            types = jax.tree.unflatten(jax.tree.structure(traced.out_info), traced.jaxpr.out_avals)
            results = lax.platform_dependent(*leaves, cpu=in_turn, default=partial(_traced_late, in_lockstep, types))
        return results, jax.tree.map(lambda _: True, results)

    return with_rule(*leaves)


def _in_turn(function: Callable[..., Tree], is_mapped: list[bool], *leaves: Value) -> Tree:
    def for_instance(rows: list[Value | None]) -> Tree:
        return function(*(shared if row is None else row for shared, row in zip(leaves, rows, strict=True)))

    return lax.map(for_instance, [leaf if each else None for leaf, each in zip(leaves, is_mapped, strict=True)])


def _may_be_sharded(array: Value) -> bool:
    """Within a `shard_map`, an array is on one device."""
    mesh = jax.typeof(array).sharding.mesh
    return not mesh.empty and not mesh.are_all_axes_manual


# ----------------------------------------------------------------------------------------------------------------------
# `platform_dependent` traces the code for every platform, and `vmap` takes over a second to trace a solver's loops.
# This primitive puts that off until the program is lowered, so on a CPU it never happens.


def _traced_late(function: Callable[..., Tree], types: Tree, *leaves: Value) -> Tree:
    """`function(*leaves)`, whose results have these types."""
    flat_types, structure = jax.tree.flatten(types)
    outputs = _late_call.bind(
        *leaves, function=lambda *leaves: jax.tree.leaves(function(*leaves)), types=tuple(flat_types)
    )
    return jax.tree.unflatten(structure, outputs)


def _call(*leaves: Value, function: Callable[..., list[Value]], types: tuple[Value, ...]) -> list[Value]:
    return function(*leaves)


def _call_for_batch(leaves: list[Value], axes: list[int | None], **params: Value) -> tuple[list[Value], list[int]]:
    outputs = jax.vmap(params["function"], tuple(axes))(*leaves)
    return outputs, [0] * len(outputs)


_late_call = Primitive("late_call")
_late_call.multiple_results = True
_late_call.def_impl(_call)
_late_call.def_abstract_eval(lambda *_, function, types: types)
batching.primitive_batchers[_late_call] = _call_for_batch
mlir.register_lowering(_late_call, mlir.lower_fun(_call))
