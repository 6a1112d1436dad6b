"""The constrained CUTEst problems of up to 50 variables, from `sif2jax`, beside SciPy's SLSQP and IPOPT.

Every solver starts from the problem's own point, with its published bounds, exact derivatives and
default tolerances. IPOPT has exact Hessians too, and SLSQP may take as many iterations as IPOPT.
Problems alternate, in the order of their names, between the half that was tuned on and the other.
"""

import copy
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxdcop as jd
from jaxdcop.compilation.jaxprs import equations_of

MOST_VARIABLES = 50
MOST_OPERATIONS = 3000  # a few are written as long Python loops, whose second derivatives take many minutes to compile
TOLERANCE = 1e-4  # of each constraint, and of f relative to max(1, |f*|)
ITERATIONS = 3000
NEARBY = 0.01  # of 1 + |x|
UNBOUNDED_BELOW = -1e12  # a feasible point with such an f shows that a problem has no minimum


class Case(NamedTuple):
    name: str
    problem: jd.Problem
    half: str


def _case(source: Any, half: str) -> Case:
    x0, unravel = ravel_pytree(source.y0)

    def part(index: int, sign: int) -> Callable[..., Any] | None:
        if source.constraint(source.y0)[index] is None:
            return None
        return lambda x, _: sign * ravel_pytree(source.constraint(unravel(x.astype(x0.dtype)))[index])[0]

    bounds = source.bounds and tuple(np.array(ravel_pytree(side)[0], float) for side in source.bounds)
    problem = jd.Problem(
        lambda x, _: source.objective(unravel(x), source.args),
        inequalities=part(1, -1),
        equalities=part(0, 1),
        bounds=bounds,
        x0=np.clip(np.array(x0, float), *(bounds or (-np.inf, np.inf))),
    )
    return Case(source.name, problem, half)


def cases() -> list[Case]:
    os.environ.setdefault("EQX_ON_ERROR", "off")
    import sif2jax

    sources = {source.name: source for source in sif2jax.constrained_minimisation_problems}
    small = [source for _, source in sorted(sources.items()) if _size(source) <= MOST_VARIABLES]
    return [_case(source, ("tuned on", "held out")[index % 2]) for index, source in enumerate(small)]


def _size(source: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: source.y0)))


class Functions:
    """f, g and h as one NumPy vector, with its derivatives."""

    def __init__(self, problem: jd.Problem) -> None:
        def vector(x: jax.Array) -> jax.Array:
            return jnp.hstack(problem.evaluate(x, None))

        self.x0, self.bounds = np.asarray(problem.x0), problem.bounds
        self.counts = [part.size for part in jax.eval_shape(problem.evaluate, self.x0, None)[1:]]
        self.values, self.jacobian, self.hessian = (
            lambda *arguments, compiled=jax.jit(function): np.array(compiled(*arguments))  # noqa: B008
            for function in (vector, jax.jacfwd(vector), jax.hessian(lambda x, weights: weights @ vector(x)))
        )

    def outcome(self, x: np.ndarray) -> tuple[float, float]:
        """f, and the largest violation of any constraint or bound."""
        f, g, h = np.split(self.values(np.asarray(x, float)), [1, 1 + self.counts[0]])
        worst = np.max(np.hstack([0, g, np.abs(h), self.bounds[0] - x, x - self.bounds[1]]))
        return float(f[0]), float(worst) if np.isfinite([f[0], worst]).all() else np.inf


def slsqp(functions: Functions, start: np.ndarray, **options: Any) -> np.ndarray:
    def part(rows: Any, sign: int) -> dict[str, Any]:
        return {"fun": lambda x: sign * functions.values(x)[rows], "jac": lambda x: sign * functions.jacobian(x)[rows]}

    split = 1 + functions.counts[0]
    kinds = zip(("ineq", "eq"), (slice(1, split), slice(split, None)), functions.counts, strict=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return optimize.minimize(
            x0=start,
            **part(0, 1),
            method="SLSQP",
            bounds=optimize.Bounds(*functions.bounds),
            constraints=[{"type": kind, **part(rows, -1)} for kind, rows, count in kinds if count],
            options={"maxiter": ITERATIONS} | options,
        ).x


def ipopt(functions: Functions, start: np.ndarray) -> np.ndarray:
    import casadi

    n, m = len(start), sum(functions.counts)

    class Callback(casadi.Callback):
        def __init__(self, name: str, inputs: list[int], outputs: list[Any], function: Callable[..., Any]) -> None:
            casadi.Callback.__init__(self)
            self.inputs, self.outputs, self.function = inputs, outputs, function
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, index: int) -> Any:
            return casadi.Sparsity.dense(self.inputs[index])

        def get_sparsity_out(self, index: int) -> Any:
            return self.outputs[index]

        def eval(self, arguments: list[Any]) -> list[Any]:
            return self.function(*(argument.full().ravel() for argument in arguments))

    def first_order(rows: slice) -> Callable[..., Any]:
        return lambda x, _: [functions.values(x)[rows], functions.jacobian(x)[rows]]

    def second_order(x: np.ndarray, _: Any, *weights: np.ndarray) -> list[Any]:
        return [casadi.DM(casadi.Sparsity.upper(n), functions.hessian(x, np.hstack(weights))[np.tril_indices(n)])]

    dense, x = casadi.Sparsity.dense, casadi.MX.sym("x", n)
    values = Callback("values", [n], [dense(1 + m)], lambda x: [functions.values(x)])
    derivatives = {
        "grad_f": Callback("grad_f", [n, 0], [dense(1), dense(n)], first_order(0)),
        "jac_g": Callback("jac_g", [n, 0], [dense(m), dense(m, n)], first_order(slice(1, None))),
        "hess_lag": Callback("hess_lag", [n, 0, 1, m], [casadi.Sparsity.upper(n)], second_order),
    }
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "show_eval_warnings": False}
    options = derivatives | quiet | {"no_nlp_grad": True, "calc_lam_p": False}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": values(x)[0], "g": values(x)[1:, 0]}, options)
    lowest = np.repeat([-np.inf, 0], functions.counts)
    return solver(x0=start, lbx=functions.bounds[0], ubx=functions.bounds[1], lbg=lowest, ubg=0)["x"].full().ravel()


def gain_nearby(functions: Functions, x: np.ndarray) -> float:
    """What SLSQP gains near x, relative to max(1, |f|), with each equality kept at its value there."""
    values = functions.values(x)
    levels = np.where(np.arange(len(values)) > functions.counts[0], values, 0)
    radius = NEARBY * (1 + np.abs(x))
    nearby = copy.copy(functions)
    nearby.values = lambda x: functions.values(x) - levels
    nearby.bounds = np.maximum(functions.bounds[0], x - radius), np.minimum(functions.bounds[1], x + radius)
    # SLSQP would not leave a saddle by itself.
    starts = np.clip([x, x + radius * np.random.default_rng(0).uniform(-0.5, 0.5, len(x))], *nearby.bounds)
    ends = [nearby.outcome(slsqp(nearby, start, ftol=1e-14, maxiter=200)) for start in starts]
    return max([values[0] - f for f, worst in ends if worst <= 1e-10], default=0) / max(1, abs(values[0]))


class Outcome(NamedTuple):
    f: float
    violation: float
    success: bool = False  # by our own solvers' account
    gain: float = 0.0  # if so, by `gain_nearby`


def outcomes(case: Case, solvers: list[str]) -> dict[str, Outcome]:
    """Empty for a problem that is left out."""
    functions, found = Functions(case.problem), {}
    traced = jax.make_jaxpr(case.problem.evaluate)(functions.x0, None)
    solvers = solvers if len(list(equations_of(traced))) <= MOST_OPERATIONS else []
    for solver in solvers:
        if solver in ("SLSQP", "IPOPT"):
            x = (slsqp if solver == "SLSQP" else ipopt)(functions, functions.x0)
            found[solver] = Outcome(*functions.outcome(x))
        else:
            result = jd.solve(case.problem, np.zeros(1), key=jax.random.key(0), solver=solver)
            x, success = np.asarray(result.x[0]), bool(result.success[0])
            found[solver] = Outcome(*functions.outcome(x), success, gain_nearby(functions, x) if success else 0.0)
    print(case.name, found, file=sys.stderr, flush=True)
    jax.clear_caches()  # hundreds of programs would exhaust the process's memory maps
    return found


def verdicts(found: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """For each problem that is bounded below, whether each solver is feasible with the best f of any.

    `sif2jax` defines some problems otherwise than their sources, so the published optima cannot serve.
    An answer that is feasible only within the tolerance sets the mark only if no exact one does.
    """
    rows = {}
    for name, answers in found.items():
        feasible = {solver: f for solver, (f, worst, *_) in answers.items() if worst <= TOLERANCE * (1 + 1e-9)}
        exact = [f for f, worst, *_ in answers.values() if worst <= 1e-7]
        best = min(exact or feasible.values() or [np.inf])
        if answers and not min(feasible.values(), default=0) < UNBOUNDED_BELOW:
            bar = best + TOLERANCE * max(1, abs(best))
            rows[name] = {solver: feasible.get(solver, np.nan) <= bar for solver in answers}
    return pd.DataFrame.from_dict(rows, orient="index")
