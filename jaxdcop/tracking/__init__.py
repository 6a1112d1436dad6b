"""Following changes that nobody announces, with pure functions that work under `jit`, `scan` and `vmap`.

`init` makes a state, `ask` gives the points to evaluate, and `tell` takes their values. `announce` reports a change
that you know of. `jaxdcop.Tracker` does the same from plain NumPy.

Examples:
    The minimum of (x − target)² moves from 1 to 3 after 20 batches.

    >>> import jax, jax.numpy as jnp
    >>> state = init("mode", jax.random.key(0), bounds=([-5.0], [5.0]))
    >>> def step(state, target):
    ...     x = ask(state)
    ...     return tell(state, (x[:, 0] - target) ** 2), None
    >>> state, _ = jax.lax.scan(step, state, jnp.repeat(jnp.array([1.0, 3.0]), 20))
    >>> int(state.changes), round(float(state.best.x[0]), 2)
    (1, 3.0)
"""

from jaxdcop.tracking.functions import announce, ask, init, tell

__all__ = ["announce", "ask", "init", "tell"]
