"""Each solver family on each kind of problem, with the installed package and the compiler's default settings.

It needs neither pytest nor the rest of `tests/`. `make smoke` runs it against the wheel, outside the checkout.
The cases cover every value of each column with each family, and both sides of each size at which the method changes.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxdcop as jd

LOCAL = "hybrid[local=true]"
CASES = [  # solver, constraints, variables, precision, transformation
    ("newton", "none", 1, 32, "plain"),
    ("newton", "bounds", 24, 64, "vmap"),  # the last size for the null-space method, and that is always dense
    ("newton", "inequalities", 25, 32, "jit"),
    ("newton", "equalities", 59, 64, "plain"),
    ("newton", "inequalities", 60, 64, "grad"),
    ("newton", "none", 300, 32, "plain"),  # a chain
    ("hybrid", "none", 2, 32, "plain"),
    ("hybrid", "equalities", 3, 64, "vmap"),
    ("hybrid", "bounds", 24, 32, "plain"),  # the first size with more trials in a step
    ("hybrid", "many inequalities", 2, 64, "jit"),  # the quadratic program in factors
    (LOCAL, "inequalities", 200, 64, "grad"),  # the last size whose active set comes from a quadratic program
    (LOCAL, "inequalities", 201, 64, "grad"),
    ("niching", "none", 2, 64, "plain"),
    ("niching", "bounds", 3, 32, "vmap"),
    ("niching", "inequalities", 2, 64, "grad"),
    ("niching", "equalities", 2, 32, "jit"),
    ("mode", "none", 1, 32, "jit"),
    ("mode", "bounds", 2, 64, "grad"),
    ("mode", "equalities", 2, 64, "vmap"),
    ("mode[population_size=401]", "inequalities", 2, 32, "plain"),  # the first population that is sorted
]


def problem_of(constraints, size):
    """The minimum is at x = p in every variable: freely, or because the constraints keep x from p + 1."""

    def objective(x, p):
        return jnp.sum((x - p - (constraints != "none")) ** 2) + jnp.sum(jnp.diff(x) ** 2) / 10

    options = {
        "none": {},
        "bounds": {"bounds": lambda p: (-3, p)},
        "inequalities": {"inequalities": lambda x, p: x - p, "bounds": (-3, 3)},
        "many inequalities": {"inequalities": lambda x, p: jnp.ravel(x[None] - p - jnp.arange(15)[:, None])},
        "equalities": {"equalities": lambda x, p: jnp.mean(x) - p, "bounds": (-3, 3), "equality_tolerance": 5e-3},
    }
    return jd.Problem(objective, x0=np.zeros(size), **options[constraints])


def check(solver, constraints, size, precision, transformation):
    exact = solver.startswith(("newton", "hybrid"))
    problem, schedule = problem_of(constraints, size), np.array([1.0, 0.5])

    def solve(schedule):
        result = jd.solve(problem, schedule, solver=solver, key=jax.random.key(0), evaluations=60_000)
        return jnp.sum(jnp.mean(result.x, axis=1)), result._replace(state=None)

    with jax.enable_x64(precision == 64):
        if transformation == "grad":
            gradient, result = jax.grad(solve, has_aux=True)(schedule)
            np.testing.assert_allclose(gradient, 1, rtol=1e-3)
        elif transformation == "vmap":
            schedule = np.stack([schedule, -schedule])
            result = jax.vmap(solve)(schedule)[1]
        else:
            result = (jax.jit(solve) if transformation == "jit" else solve)(schedule)[1]
    x = np.asarray(result.x)
    np.testing.assert_allclose(x, np.broadcast_to(schedule[..., None], x.shape), atol=6e-3 if exact else 5e-2)
    assert x.dtype == f"float{precision}" and np.all(result.feasible) and np.all(result.converged == exact)


if __name__ == "__main__":
    print(f"{jd.__file__} with jax {jax.__version__}")
    for case in CASES[int(sys.argv[1]) :] if sys.argv[1:] else CASES:
        started = time.perf_counter()
        check(*case)
        print(*case, f"{time.perf_counter() - started:.0f} s", flush=True)
