"""`hybrid`, `newton`, `niching` and `mode` on the same six problems: the table of docs/guides/solvers.md."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import families
import jax
import jax.numpy as jnp
import landscapes
import numpy as np

import jaxdcop as jd

SOLVERS = ("hybrid", "newton", "niching", "mode")
ENVIRONMENTS = 7
EVALUATIONS = 2000
RUNS = 5
UNTUNED_SEED = 3000


class Case(NamedTuple):
    name: str
    problem: jd.Problem
    schedule: Any
    optima: np.ndarray


def cec2006(name: str) -> Case:
    problem = jd.benchmarks.cec2006(name)
    schedule = jd.benchmarks.random_schedule(problem, ENVIRONMENTS)
    return Case(name.upper(), problem, schedule, jd.benchmarks.reference_optima(problem, schedule).f)


def control() -> Case:
    import against_ipopt

    family = families.control(100)
    schedule = family.schedule[:ENVIRONMENTS]
    ipopt = against_ipopt.Ipopt(family)
    return Case("control", family.problem(), schedule, np.array([float(ipopt.first(p)["f"]) for p in schedule]))


def rastrigin() -> Case:
    surface = landscapes.landscape("Rastrigin", "constrained", 10, UNTUNED_SEED)
    problem = jd.Problem.from_function(
        lambda x, optimum: (*surface.values(x, optimum, jnp), None),
        bounds=(-landscapes.HALF_WIDTH, np.full(10, landscapes.HALF_WIDTH)),
    )
    return Case("Rastrigin", problem, surface.optima[:ENVIRONMENTS], np.zeros(ENVIRONMENTS))


def cases() -> Iterator[Case]:
    yield cec2006("g07")
    yield cec2006("g08")
    yield control()
    peaks = jd.benchmarks.moving_peaks(10, environments=ENVIRONMENTS, seed=UNTUNED_SEED)
    yield Case("moving peaks", peaks.problem, peaks.schedule, peaks.f)
    yield rastrigin()
    rugged = jd.benchmarks.gmpb(2, ENVIRONMENTS, seed=UNTUNED_SEED)
    yield Case("GMPB F2", rugged.problem, rugged.schedule, rugged.f)


def median_error(case: Case, solver: str) -> str:
    """Of the final points, over runs and over the environments that have an optimum. An infeasible one ranks last."""
    # `newton` draws no random numbers and has no budget.
    options: dict[str, Any] = {} if solver == "newton" else {"evaluations": EVALUATIONS, "runs": RUNS}
    result = jd.solve(case.problem, case.schedule, key=jax.random.key(0), solver=solver, **options)
    errors = np.where(result.feasible, np.abs(result.f - case.optima), np.inf)[..., np.isfinite(case.optima)]
    median = np.median(errors)
    return f"{median:.2g}" if np.isfinite(median) else "infeasible"


def comparison() -> list[dict[str, str]]:
    return [{"problem": case.name} | {solver: median_error(case, solver) for solver in SOLVERS} for case in cases()]
