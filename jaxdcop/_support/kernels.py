"""Ways to steer how XLA cuts a computation into kernels on a CPU. None of them changes a result beyond rounding.

XLA *fuses* neighbouring operations into one kernel, and its runtime takes some tenths of a microsecond to call each.
It also *joins* a whole loop into one kernel, unless the loop holds a sort or a call to a library such as LAPACK.
A joined loop of small arrays runs several times as fast. JAX 0.10 joins only very small loops, and 0.12.1
the whole loop of a solver. JAX 0.12.2 joins loops of some tens of kernels, such as that of a small factorisation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.trees import Tree


def joins_large_loops() -> bool:
    """Whether this release of XLA joins more than very small loops."""
    return jax.__version_info__ >= (0, 12)


def fusion_barrier(tree: Tree) -> Tree:
    """The same arrays, which XLA must compute once and write to memory.

    XLA fuses cheap arithmetic into everything that reads it, so a member's random index would be hashed again for
    each of its variables. `optimization_barrier` does not prevent that on the CPU, but a loop does, even one with no
    iterations. On a GPU each loop costs a synchronisation with the host, so there is no barrier there.
    """

    def never_run(carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        # It has to alter every leaf, or XLA would take that leaf out of the loop.
        running, arrays = carry
        return ~running, jax.tree.map(lambda leaf: ~leaf if leaf.dtype == bool else leaf + leaf, arrays)

    def on_cpu(tree: Tree) -> Tree:
        running = lax.optimization_barrier(jnp.bool(False))
        _, tree = lax.while_loop(lambda carry: carry[0], never_run, (running, tree))
        return tree

    return lax.platform_dependent(tree, cpu=on_cpu, default=lambda tree: tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sum(terms: jax.Array, axis: int) -> jax.Array:
    """`jnp.sum` in the same kernel as whatever computes the terms.

    On a CPU, XLA passes a large sum to a library. That writes out all terms first, is slow for a short axis, and
    keeps XLA from joining the loop around it. XLA does not recognise this way of writing a + b.
    """
    return lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: -(-a - b), (axis,))


@fused_sum.defjvp
def _fused_sum_jvp(axis: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return fused_sum(*primals, axis), jnp.sum(*tangents, axis)


def unjoined(flag: jax.Array) -> jax.Array:
    """The same boolean, by way of a sort, which keeps XLA from joining the loops around this call.

    A joined loop is compiled on one core, in about twice the time. Large arrays gain nothing from it.
    """

    def on_cpu(flag: jax.Array) -> jax.Array:
        return lax.sort(jnp.stack([flag, jnp.zeros_like(flag)]).astype(np.int32))[1] > 0

    return lax.platform_dependent(flag, cpu=on_cpu, default=lambda flag: flag)
