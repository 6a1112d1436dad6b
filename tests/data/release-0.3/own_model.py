"""The problems of the studies beside this file, which release 0.3.0 stored."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdcop as jd

WEIGHTS = np.array([[2.0, 0.5], [0.5, 1.0]])
problem = jd.Problem(
    objective=lambda x, p: (x["flow"] - 2) @ WEIGHTS @ (x["flow"] - 2) + x["level"] ** 2,
    inequalities=lambda x, p: jnp.sin(x["flow"]) - p["limit"],
    equalities=lambda x, p: x["flow"][0] - x["flow"][1] + x["level"],
    bounds=(-1, 1.5),
    x0={"flow": np.zeros(2), "level": 0.0},
)
own = problem, {"limit": np.array([0.5, 0.7])}

# It has a derivative rule of its own, and a captured array of no dimensions.
TARGET = np.array(0.75)
with_rule = (
    jd.Problem(lambda x, p: jnp.sum((jax.nn.softplus(x) - TARGET * p) ** 2), bounds=([-2.0], [2.0])),
    np.array([1.0, 2.0]),
)
black_box = (
    jd.Problem(lambda x, p: float(np.sum((x - p) ** 2)), bounds=([-2.0], [2.0]), black_box=True),
    np.array([1.0, 0.5]),
)
