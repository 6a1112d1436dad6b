"""`newton` beside warm-started IPOPT, on the models of `families`. Every answer is checked here, not by its solver."""

import time
from collections.abc import Callable
from typing import Any

import casadi
import families
import jax
import numpy as np
from against_fatrop import Fatrop
from families import Family, Operations
from scipy import sparse

import jaxdcop as jd

ACCURACY = 1e-6
_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-6} | {f"ipopt.warm_start_{n}": 1e-6 for n in _PUSHES}


def _add_up(values: Any, bins: np.ndarray, count: int) -> Any:
    matrix = sparse.csc_matrix((np.ones(len(bins)), (bins, np.arange(len(bins)))), (count, len(bins)))
    return casadi.mtimes(casadi.DM(matrix), values)


CASADI = Operations(
    casadi.sin,
    casadi.cos,
    casadi.exp,
    casadi.sum1,
    lambda parts: casadi.vertcat(*parts),
    lambda matrix, vector: casadi.mtimes(casadi.DM(matrix), vector),
    lambda values, indices: values[indices.tolist()],
    _add_up,
)


class Ipopt:
    def __init__(self, family: Family, options: dict[str, Any] | None = None) -> None:
        quiet = _QUIET | (options or {})
        x, p = casadi.SX.sym("x", len(family.x0)), casadi.SX.sym("p", family.schedule.shape[1])
        f, g, h = family.model(CASADI, x, p)
        g = g if g.numel() else casadi.SX(0, 1)
        program = {"x": x, "p": p, "f": f, "g": casadi.vertcat(g, h)}
        self.cold, self.warm = (casadi.nlpsol("solver", "ipopt", program, quiet | more) for more in ({}, _WARM))
        self.values, self.x0 = casadi.Function("values", [x, p], [f, g, h]), casadi.DM(family.x0)
        limits = {
            "lbx": family.bounds[0],
            "ubx": family.bounds[1],
            "lbg": np.repeat([-np.inf, 0], [g.numel(), h.numel()]),
            "ubg": 0,
        }
        self.limits, self.bounds = {name: casadi.DM(value) for name, value in limits.items()}, family.bounds

    def first(self, params: np.ndarray) -> Any:
        return self.cold(x0=self.x0, p=params, **self.limits)

    def follow(self, last: Any, schedule: np.ndarray) -> list[Any]:
        return [
            last := self.warm(x0=last["x"], lam_x0=last["lam_x"], lam_g0=last["lam_g"], p=p, **self.limits)
            for p in schedule
        ]

    def solved(self, x: np.ndarray, schedule: np.ndarray, answers: list[Any]) -> int:
        """How many points are feasible and as good as IPOPT's, by CasADi's own evaluation."""
        count = 0
        for point, params, answer in zip(np.asarray(x), schedule, answers, strict=True):
            f, g, h = (part.full().ravel() for part in self.values(point, params))
            outside = np.max(np.hstack([g, np.abs(h), self.bounds[0] - point, point - self.bounds[1]]))
            count += outside <= ACCURACY and f[0] - float(answer["f"]) <= ACCURACY * max(1, abs(float(answer["f"])))
        return count


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def multiplier_error(result: jd.Result, family: Family) -> float:
    """The largest difference from IPOPT's multipliers in any environment, over the largest of that environment."""
    # At 1e-11, IPOPT's barrier still gives a nearly active bound a multiplier of 1e-5 of the largest.
    tight = {"ipopt.tol": 1e-13, "ipopt.compl_inf_tol": 1e-13, "ipopt.bound_relax_factor": 0}
    ipopt = Ipopt(family, tight)
    g, h, lower, upper = map(np.asarray, result.multipliers)
    errors = []
    for ours, params in zip(np.hstack([g, h, upper - lower]), family.schedule, strict=True):
        answer = ipopt.first(params)
        theirs = np.vstack([answer["lam_g"].full(), answer["lam_x"].full()]).ravel()
        errors.append(np.abs(ours - theirs).max() / np.abs(theirs).max())
    return float(np.max(errors))


def tracking(family: Family) -> dict[str, Any]:
    """Times are of the changed environments, after a first one from `x0`. The solvers take turns, for equal noise."""
    problem, schedule, ipopt = family.problem(), family.schedule, Ipopt(family)
    start, state = ipopt.first(schedule[0]), jd.solve(problem, schedule[:1], solver="newton").state
    later = jax.jit(lambda state: jd.solve(problem, schedule[1:], solver="newton", state=state)._replace(state=None))
    solvers = {"newton": lambda: later(state), "IPOPT": lambda: ipopt.follow(start, schedule[1:])}
    if family.stages is not None:
        solvers["fatrop"] = Fatrop(family).follow
    turns = [{name: timed(work) for name, work in solvers.items()} for _ in range(4)]
    times = {name: 1000 * min(turn[name][0] for turn in turns) / (len(schedule) - 1) for name in solvers}
    ours, theirs = (turns[-1][name][1] for name in ("newton", "IPOPT"))
    figures = {
        "D": len(family.x0),
        "solved": f"{ipopt.solved(ours.x, schedule[1:], theirs)} of {len(theirs)}",
        "certified": int(ours.converged.sum()),
        "ms": times["newton"],
    }
    figures |= {f"over {peer}": times["newton"] / times[peer] for peer in list(solvers)[1:]}
    if "fatrop" in solvers:
        np.testing.assert_allclose(turns[-1]["fatrop"][1], ours.f, rtol=100 * ACCURACY)
    return figures


def whole_schedule(family: Family) -> dict[str, Any]:
    """Iterations and time for all environments, with the first from `x0`. Times are medians of three turns."""
    problem, schedule, ipopt = family.problem(), family.schedule, Ipopt(family)
    their_iterations = []

    def with_ipopt() -> list[Any]:
        answers = [ipopt.first(schedule[0])]
        their_iterations[:] = [ipopt.cold.stats()["iter_count"]]
        for params in schedule[1:]:
            answers += ipopt.follow(answers[-1], params[None])
            their_iterations.append(ipopt.warm.stats()["iter_count"])
        return answers

    steps = []  # the last of an environment only takes the derivatives for the optimality check
    jd.solve(problem, schedule, solver="newton", callback=lambda step: steps.append(step.environment))
    solve = jax.jit(lambda schedule: jd.solve(problem, schedule, solver="newton")._replace(state=None))
    ours, theirs = solve(schedule), with_ipopt()
    turns = [(timed(lambda: solve(schedule))[0], timed(with_ipopt)[0]) for _ in range(3)]
    return {
        "D": len(family.x0),
        "solved": f"{ipopt.solved(ours.x, schedule, theirs)} of {len(theirs)}",
        "successes": int(ours.success.sum()),
        "iterations": np.bincount(steps).tolist(),
        "IPOPT's": their_iterations,
        "iterations over IPOPT's": len(steps) / sum(their_iterations),
        "time over IPOPT's": float(np.median([mine / other for mine, other in turns])),
    }


def batch(instances: int = 1000) -> dict[str, Any]:
    """Small control problems from many initial states. One of them has no finite value."""
    family, rng = families.control(4), np.random.default_rng(0)
    schedules = np.column_stack(
        [rng.uniform(-1, 1, instances), rng.uniform(-0.3, 0.3, instances), np.full(instances, -0.45)]
    )
    problem, ipopt = family.problem(), Ipopt(family)
    solve_all = jax.jit(jax.vmap(lambda params: jd.solve(problem, params[None], solver="newton").x[0]))
    theirs, answers = timed(lambda: [ipopt.first(params) for params in schedules])
    ours, x = timed(lambda: solve_all(schedules), 4)
    spoilt = solve_all(np.vstack([np.full(3, np.nan), schedules[1:]]))
    return {
        "solved": f"{ipopt.solved(x, schedules, answers)} of {instances}",
        "beside a failing one": f"{ipopt.solved(spoilt[1:], schedules[1:], answers[1:])} of {instances - 1}",
        "speed-up": theirs / ours,
    }


def nodal_prices() -> dict[str, Any]:
    from pypower import api

    family, case = families.power_flow("case118"), api.case118()
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("FEAS", "GRAD", "COMP", "COST")}
    expected = api.runopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0, **tight))["bus"][:, 13]
    problem, load = family.problem(), case["bus"][:, 2]

    def cost(megawatts: jax.Array) -> jax.Array:
        return jd.solve(problem, megawatts[None] / case["baseMVA"], solver="newton").f[0]

    value, with_gradient = jax.jit(cost), jax.jit(jax.value_and_grad(cost))
    (alone, _), (both, (_, prices)) = timed(lambda: value(load), 8), timed(lambda: with_gradient(load), 8)
    return {"largest relative error": np.max(np.abs(prices / expected - 1)), "gradient over solve": both / alone - 1}
