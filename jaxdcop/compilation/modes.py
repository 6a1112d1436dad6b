"""Which derivatives JAX can take of a function. That is found by trying each."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxdcop._support.trees import PyTree

Transform: TypeAlias = Callable[..., Callable[..., jax.Array]]

_LONGEST_REASON = 300  # characters of JAX's error that our own messages quote


class Modes(NamedTuple):
    """The modes of automatic differentiation that work."""

    forward: bool
    reverse: bool
    second: tuple[Transform, Transform] | None  # the outer and the inner transform that give a Hessian
    obstacle: str = ""  # what JAX said of the first order that is missing

    @property
    def order(self) -> int:
        """Of the derivatives that JAX can take: 0, 1 or 2."""
        return 2 if self.second else int(self.forward or self.reverse)

    @property
    def is_unrestricted(self) -> bool:
        """Whether both modes work, and forward mode works on a gradient."""
        return self.forward and self.second == EVERY_MODE.second


EVERY_MODE = Modes(forward=True, reverse=True, second=(jax.jacfwd, jax.jacrev))
NO_MODE = Modes(forward=False, reverse=False, second=None)


def find_modes(function: Callable[..., jax.Array], *arguments: PyTree, isolated: bool) -> Modes:
    """The modes of `function` in its first argument. Only the types of the arguments matter.

    A derivative that fails can break the cached trace of a `custom_vjp`, even for derivatives that did work. So a
    function that may reach the user's cached traces must be `isolated`. Each attempt then has metadata of its own,
    which is part of the key of JAX's caches.
    """
    errors: dict[tuple[Transform, ...], Exception] = {}

    def works(*transforms: Transform) -> bool:
        derivative = function
        for transform in reversed(transforms):
            derivative = transform(derivative)
        metadata = {"jaxdcop_attempt": " ".join(each.__name__ for each in transforms)} if isolated else {}
        try:
            with set_xla_metadata(**metadata):
                jax.make_jaxpr(derivative)(*arguments)
        except Exception as error:  # a missing rule can raise anything
            errors[transforms] = error
        return transforms not in errors

    forward = works(jax.jacfwd)
    if works(jax.jacfwd, jax.jacrev):
        return Modes(forward, True, EVERY_MODE.second)
    reverse = works(jax.jacrev)
    inner = [transform for transform, is_there in ((jax.jacfwd, forward), (jax.jacrev, reverse)) if is_there]
    pairs = [(outer, each) for outer in (jax.jacfwd, jax.jacrev) for each in inner]
    second = next((pair for pair in pairs if pair not in errors and works(*pair)), None)
    return Modes(forward, reverse, second, "" if second else reason_of(errors[pairs[0] if pairs else (jax.jacrev,)]))


def reason_of(error: Exception) -> str:
    """The start of an error's message, on one line."""
    return " ".join(str(error).split())[:_LONGEST_REASON].rstrip(".")
