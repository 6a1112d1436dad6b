"""A batch of `newton` solves as a layer of a model, beside qpax and beside IPOPT in a loop.

The gradient is that of Σ x² by all of a layer's data. Every answer is checked against the KKT conditions, by a few
lines here that share nothing with any of the solvers.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi
import families
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from against_ipopt import Ipopt, timed
from families import JAX, Family, Operations

import jaxdcop as jd

TRIALS = 3  # of each compilation, and each has several runs. The figures are medians
RUNS = 5
IPOPT_INSTANCES = 32  # its time is scaled to the batch
QPAX_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}  # at 1e-8 and 1e-5, it never stops early
REFINEMENTS = 6  # of semismooth Newton steps on the KKT conditions, from a nearly exact point
KKT_RESIDUAL = 1e-9  # that they have to reach

Data = Any  # of one instance, or with a first axis of instances


class Layer(NamedTuple):
    model: Callable[[jax.Array, Data], tuple[Any, Any, Any]]  # f, g and h
    sample: Callable[[np.random.Generator, int], Data]
    family: Family  # the same problem for CasADi, whose parameters are the flattened data
    is_qp: bool = False

    def problem(self) -> jd.Problem:
        is_bounded = np.isfinite(self.family.bounds).any()
        return jd.Problem.from_function(
            self.model, x0=self.family.x0, bounds=self.family.bounds if is_bounded else None
        )


def _unbounded_family(model: Callable[..., Any], variables: int, parameters: int) -> Family:
    free = np.full(variables, np.inf)
    return Family("layer", model, (-free, free), np.zeros(variables), np.zeros((1, parameters)))


def quadratic_programs(n: int, m: int, p: int) -> Layer:
    """Strictly convex, with n variables, m inequalities and p equalities that a random point satisfies."""
    shapes = [(n, n), (n,), (p, n), (p,), (m, n), (m,)]  # of Q, q, A, b, G and h, in qpax's order

    def sample(rng: np.random.Generator, size: int) -> Data:
        root, q, a, _, g, _ = (rng.normal(size=(size, *shape)) for shape in shapes)
        inside = rng.normal(size=(size, n, 1))
        h = (g @ inside)[..., 0] + rng.uniform(0.1, 1, (size, m))
        return root @ np.swapaxes(root, 1, 2) / n + 0.1 * np.eye(n), q, a, (a @ inside)[..., 0], g, h

    def model(x: Any, data: Data) -> tuple[Any, Any, Any]:
        hessian, q, a, b, g, h = data
        return x.T @ hessian @ x / 2 + q.T @ x, g @ x - h, a @ x - b

    ends = np.cumsum([0, *map(np.prod, shapes)]).tolist()

    def in_casadi(_: Operations, x: Any, flat: Any) -> tuple[Any, Any, Any]:
        parts = zip(casadi.vertsplit(flat, ends), shapes, strict=True)
        return model(x, [casadi.reshape(part, shape[::-1]).T if shape[1:] else part for part, shape in parts])

    return Layer(model, sample, _unbounded_family(in_casadi, n, ends[-1]), is_qp=True)


def projections(n: int) -> Layer:
    """Of a point onto the part of the unit ball of the 4-norm in which the mean of exp(x) is at most 1."""

    def model(ops: Operations, x: Any, point: Any) -> tuple[Any, Any, Any]:
        return ops.total((x - point) ** 2), ops.join([ops.total(x**4) - 1, ops.total(ops.exp(x)) / n - 1]), x[:0]

    return Layer(partial(model, JAX), lambda rng, size: rng.normal(size=(size, n)), _unbounded_family(model, n, n))


def predictive_control(horizon: int) -> Layer:
    """`families.control`, from random initial states."""
    family = families.control(horizon)

    def sample(rng: np.random.Generator, size: int) -> Data:
        return rng.uniform([-1, -0.3, -0.5], [1, 0.3, -0.4], (size, 3))

    return Layer(partial(family.model, JAX), sample, family)


LAYERS: dict[str, Callable[[], Layer]] = {
    "qp-5": partial(quadratic_programs, 5, 10, 0),
    "qp-30": partial(quadratic_programs, 30, 30, 10),
    "projection": partial(projections, 10),
    "control": partial(predictive_control, 8),
}


def solver_of(layer: Layer) -> Callable[[Data], jd.Result]:
    problem = layer.problem()
    return lambda data: jd.solve(problem, jax.tree.map(lambda leaf: leaf[None], data), solver="newton")


def with_gradient(solve: Callable[[Data], jax.Array]) -> Callable[[Data], tuple[Data, jax.Array]]:
    """For a batch: the gradient of Σ x², and x."""

    def loss(data: Data) -> tuple[jax.Array, jax.Array]:
        x = jax.vmap(solve)(data)
        return jnp.sum(x**2), x

    return jax.grad(loss, has_aux=True)


def exact_answers(layer: Layer, data: Data) -> tuple[Data, np.ndarray]:
    """The gradients and x, in float64. `newton` supplies only a start, and a start that is wrong raises an error."""
    lower, upper = layer.family.bounds
    has_lower, has_upper, n = np.isfinite(lower), np.isfinite(upper), len(lower)

    def residual(unknowns: jax.Array, data: Data) -> jax.Array:
        def values(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            f, g, h = layer.model(x, data)
            return f, jnp.hstack([g, (lower - x)[has_lower], (x - upper)[has_upper]]), h

        (_, g, h), pull_back = jax.vjp(values, unknowns[:n])
        of_g, of_h = jnp.split(unknowns[n:], [len(g)])
        return jnp.hstack([*pull_back((1.0, of_g, of_h)), jnp.minimum(of_g, -g), h])

    def one_instance(data: Data) -> tuple[Data, jax.Array, jax.Array]:
        result = jax.tree.map(lambda leaf: leaf[0], solver_of(layer)(data)._replace(state=None, diagnosis=None))
        of_g, of_h, of_lower, of_upper = result.multipliers
        unknowns = jnp.hstack([result.x, of_g, of_lower[has_lower], of_upper[has_upper], of_h])
        for _ in range(REFINEMENTS):
            matrix = jax.jacfwd(residual)(unknowns, data)
            unknowns -= jnp.linalg.solve(matrix, residual(unknowns, data))
        adjoint = jnp.linalg.solve(matrix.T, jnp.zeros_like(unknowns).at[:n].set(2 * unknowns[:n]))
        final, pull_back = jax.vjp(partial(residual, unknowns), data)
        return pull_back(-adjoint)[0], unknowns[:n], jnp.max(jnp.abs(final))

    with jax.enable_x64(True):
        gradients, x, residuals = jax.device_get(jax.jit(partial(jax.lax.map, one_instance))(data))
    np.testing.assert_array_less(residuals, KKT_RESIDUAL)
    return gradients, x


def _rows(data: Data) -> np.ndarray:
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(data) if leaf.size])


class Timing(NamedTuple):
    compiling: float  # with tracing and lowering
    running: float


def _timing(function: Callable[[Data], Any], data: Data) -> tuple[Timing, Any]:
    jax.clear_caches()
    started = time.perf_counter()
    compiled = jax.jit(function).lower(data).compile()
    compiling = time.perf_counter() - started
    running = np.median([timed(lambda: compiled(data))[0] for _ in range(RUNS)])
    return Timing(compiling, float(running)), compiled


def measure(layer: Layer, data: Data, exact: tuple[Data, np.ndarray], precision: str) -> dict[str, dict[str, float]]:
    """For each solver: the milliseconds of running, the seconds of compiling, and the largest errors."""
    with jax.enable_x64(precision == "float64"):
        data = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), data)
        solvers = {"newton": lambda data: solver_of(layer)(data).x[0]}
        if layer.is_qp:
            solvers["qpax"] = lambda data: qpax.solve_qp_primal(*data, solver_tol=QPAX_TOLERANCE[precision])
        # The solvers take turns, so that they meet the same noise.
        programs = {(name, way): way(solve) for way in (jax.vmap, with_gradient) for name, solve in solvers.items()}
        trials = [{key: _timing(program, data) for key, program in programs.items()} for _ in range(TRIALS)]
        successes = jax.jit(jax.vmap(lambda data: solver_of(layer)(data).success[0]))(data)

        figures = {}
        for name in solvers:
            alone, both = (
                Timing(*np.median([trial[name, way][0] for trial in trials], axis=0))
                for way in (jax.vmap, with_gradient)
            )
            gradients, x = trials[-1][name, with_gradient][1](data)
            found, expected = _rows(gradients), _rows(exact[0])
            relative_errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
            figures[name] = {
                "solve, ms": 1000 * alone.running,
                "with gradient, ms": 1000 * both.running,
                "compiling solve, s": alone.compiling,
                "compiling both, s": both.compiling,
                "largest error in x": np.max(np.abs(x - exact[1])),
                "median error in gradient": np.median(relative_errors),
                "largest error in gradient": np.max(relative_errors),
            }
    figures["newton"]["failures"] = int(np.sum(~successes))
    return figures


def ipopt_in_a_loop(layer: Layer, data: Data, exact_x: np.ndarray) -> dict[str, float]:
    ipopt, rows = Ipopt(layer.family), _rows(data)[:IPOPT_INSTANCES]
    seconds, answers = timed(lambda: [ipopt.first(row)["x"].full().ravel() for row in rows], TRIALS)
    return {
        "ms for each solve": 1000 * seconds / len(rows),
        "largest error in x": np.abs(answers - exact_x[: len(rows)]).max(),
    }


def with_one_bad_instance(layer: Layer, data: Data) -> dict[str, dict[str, Any]]:
    """What a first QP without a solution does to the time of a batch, and to the other instances' answers."""
    infeasible, unbounded = (jax.tree.map(np.array, data) for _ in range(2))
    *_, g, h = infeasible
    g[0, 1], h[0, 1] = -g[0, 0], -h[0, 0] - 1
    # f falls along a line on which the equalities stay the same and every inequality falls.
    hessian, q, a, _, g, _ = unbounded
    hessian[0], q[0], a[0, :, 0], g[0, :, 0] = 0, np.eye(len(q[0]))[0], 0, np.abs(g[0, :, 0])

    solve = solver_of(layer)
    program, statuses = (
        jax.jit(with_gradient(lambda each: solve(each).x[0])),
        jax.jit(lambda each: solve(each).status[0]),
    )
    batches = jax.device_put({"good": data, "infeasible": infeasible, "unbounded": unbounded})
    turns = [{name: timed(partial(program, batch), RUNS) for name, batch in batches.items()} for _ in range(TRIALS)]
    return {
        name: {
            "status": jd.Status(int(statuses(jax.tree.map(lambda leaf: leaf[0], batches[name])))).name,
            "times as long": float(np.median([turn[name][0] / turn["good"][0] for turn in turns])),
            "largest change of the others": np.abs(_rows(turns[0][name][1]) - _rows(turns[0]["good"][1]))[1:].max(),
        }
        for name in ("infeasible", "unbounded")
    }
