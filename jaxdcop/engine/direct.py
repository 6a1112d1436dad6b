"""One environment for an optimizer that runs its own loop, such as `newton`, within a fused program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import as_row, choose
from jaxdcop.change.detection import typical_size
from jaxdcop.engine import machine
from jaxdcop.engine.budget import Plan
from jaxdcop.engine.solver import Solver
from jaxdcop.engine.stages import Detection, result_of
from jaxdcop.model.derivatives import gradient_at, vector_at
from jaxdcop.model.evaluation import evaluated_from_vector
from jaxdcop.model.prepared import PreparedProblem, space_at
from jaxdcop.model.result import Result
from jaxdcop.model.sparsity import derivative_costs, first_derivatives, matches_products, second_derivatives
from jaxdcop.model.status import Status
from jaxdcop.optimizers.base import Oracle


class Located(NamedTuple):
    """A solution with its multipliers, which spare its derivative the search for them."""

    x: jax.Array
    multipliers: jax.Array


def environment(
    solver: Solver, plan: Plan, problem: PreparedProblem, params: Any, repeats: jax.Array, search: machine.Search
) -> Result:
    space = space_at(problem, params).around(search.space.centre)
    x = space.project(search.best.x)
    vector = partial(vector_at, problem, params)
    if problem.integers is True or any(problem.integers or ()):
        raise InputError(f"{solver.name} cannot keep variables whole. Use the solver 'hybrid'.")
    if problem.differentiability.order < 2:
        raise InputError(
            f"{solver.name} needs second derivatives, which JAX cannot take of this problem. Use the solver 'hybrid'."
        )

    jacobian_price, hessian_price = derivative_costs(problem)
    smooth = problem.differentiability.smooth
    oracle = Oracle(
        values=vector,
        first=partial(first_derivatives, problem, params),
        second=partial(second_derivatives, problem, params),
        gradient=partial(gradient_at, problem, params),
        matches_products=partial(matches_products, problem, params),
        smooth=smooth,
        price=1 + jacobian_price + hessian_price,
        probe_price=(1 + jacobian_price) * (1 + (not smooth) + (problem.sparsity is not None)),
        budget=plan.for_steps,
    )
    probe = evaluated_from_vector(x, vector(x), space)
    changed, change = machine.detect(solver, search, search.best.values, probe.values, space)
    changed &= search.started & ~repeats
    outcome, memory = solver.optimizer.solve(oracle, probe, search.memory, space, plan.history)
    best, scale = outcome.best, choose(search.started, search.scale, typical_size(as_row(probe.values)))
    search = machine.Search(
        search.seed, search.step + 1, space, as_row(best.population), memory, best, scale, jnp.bool(True)
    )
    status = machine.with_failures(search, best.population, outcome.status, outcome.status != Status.OUT_OF_BUDGET)
    detection = Detection(
        changed.astype(jnp.int32),
        jnp.where(changed, 1, -1).astype(jnp.int32),
        machine.sensitive(solver, change),
        repeats,
    )
    result = result_of(search, best.population, status, outcome.evaluations, outcome.history, detection)
    return result._replace(x=Located(result.x, outcome.multipliers))
