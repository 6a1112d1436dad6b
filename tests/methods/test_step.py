"""The step is all that a loop needs: the plainest loop, with answers from NumPy, gives what `solve` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.methods.choice import method_for
from jaxdcop.methods.plan import make_plan
from jaxdcop.methods.solver import ready_to_trace
from jaxdcop.methods.step import Answer, step
from jaxdcop.problem.prepared import prepare, space_at

LIMITS = np.array([1.0, 0.0])
PROBLEM = jd.Problem(lambda x, _: jnp.sum((x - 2) ** 2), inequalities=lambda x, p: x[:1] - p, bounds=([-5.0], [5.0]))


class Jitted:
    def __init__(self, method):
        self.ask, self.tell = jax.jit(method.ask), jax.jit(method.tell)


class NumPyEnvironment:
    def __init__(self, limit):
        self.limit, self.evaluations = limit, 0

    def answer(self, query, is_last):
        x = np.asarray(query.points)
        self.evaluations += len(x)
        g = x - self.limit
        return Answer((x[:, 0] - 2) ** 2, np.maximum(g[:, 0], 0), g, x[:, :0])


@pytest.mark.parametrize(("announced", "evaluations"), [(True, 50), (False, 60)])
def test_a_loop_of_steps_with_answers_from_numpy_gives_the_result_of_solve(announced, evaluations):
    solver = ready_to_trace(jd.Solver("de1[population_size=10]"))
    problem = prepare(PROBLEM, LIMITS[0])
    method, _ = method_for(solver, make_plan(solver, 1, 10, evaluations, 10, announced), problem, LIMITS[0])
    expected = jd.solve(PROBLEM, LIMITS, key=KEY, solver=solver, evaluations=evaluations, announced=announced)

    space = space_at(problem, LIMITS[0])
    state = jax.jit(method.init)(KEY, space, None)
    jitted = Jitted(method)
    for t, limit in enumerate(LIMITS):
        environment = NumPyEnvironment(limit)
        run = method.enter(state, space, jnp.bool(t == 0))
        for _ in range(method.opening_steps):
            run = step(jitted, environment, run)
        for _ in range(method.most_steps(run)):
            run = step(jitted, environment, run)
        outcome, state = jax.jit(method.leave)(run)
        # Scale factors are drawn in float32, and two programs that are compiled apart may round them differently.
        np.testing.assert_allclose(outcome.result.x, expected.x[t], rtol=10 * np.finfo(np.float32).eps)
        assert outcome.result.changed == expected.changed[t] == (t == 1)
        assert environment.evaluations == outcome.result.evaluations == evaluations


def test_the_public_optimizer_has_only_what_a_user_may_define():
    own = {name for name in vars(jd.Optimizer) if not name.startswith("_")}
    assert own == {"population_size", "check", "members", "rows", "init", "ask", "tell", "on_change"}
