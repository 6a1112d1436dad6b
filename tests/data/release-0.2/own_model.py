"""The problems of the studies beside this file, which release 0.2.0 stored."""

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
