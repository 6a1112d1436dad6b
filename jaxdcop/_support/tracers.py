"""Finding out under which of JAX's transformations a call is."""

import jax
import numpy as np

from jaxdcop._support.trees import PyTree, Tree


def is_staging() -> bool:
    """Whether a `jit` or a `scan` is being traced, although no argument may show it."""
    return is_traced(jax.device_put(np.False_))


def concrete_values(tree: Tree) -> Tree:
    """The tree without its tracers if they all have values, as under a plain `jax.grad`. Otherwise the tree itself."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    if not tracers or is_staging() or any(tracer.to_concrete_value() is None for tracer in tracers):
        return tree
    return jax.tree.map(lambda leaf: leaf.to_concrete_value() if is_traced(leaf) else leaf, tree)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
