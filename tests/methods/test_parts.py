"""What a user's optimizer and response are given, and constraint handling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.methods import handling, search
from jaxdcop.methods.members import true_members
from jaxdcop.methods.solver import describe, from_description, ready_to_trace
from jaxdcop.problem.points import Evaluated, Population
from jaxdcop.problem.space import make_space

close = np.testing.assert_allclose
SPACE = make_space(([-5.0, -5.0], [5.0, 5.0]), None, 1e-4, 2, 1)
LIMITS = np.array([1.0, 1.0, -1.0, 0.5])
PROBLEM = jd.Problem(
    lambda x, p: jnp.sum((x - 2) ** 2),
    inequalities=lambda x, p: x - p,
    equalities=lambda x, p: 1e-9 * x[0],
    bounds=([-5, -5], [5, 5]),
)


class Earlier(jd.Optimizer):
    """As written for release 0.3: it unpacks a population, builds another by hand, and has its own `on_change`."""

    on_change: float = 0.3

    def ask(self, key, population, memory, space):
        x, _, _ = population
        return x[population.order()[0]][None] + self.on_change * jax.random.normal(key, x.shape), memory

    def tell(self, key, population, memory, trials, space):
        pool = type(population)(*(jnp.concatenate(both) for both in zip(population, trials, strict=True)))
        best = pool.order()[: self.population_size]
        return population._replace(x=pool.x[best], f=pool.f[best], violation=pool.violation[best]), memory


class EarlierResponse(jd.Response):
    remember: int = 2

    def respond(self, key, population, change, space):
        _, _, shift, _ = change
        return population.x.at[self.remember :].add(-shift[None])


class Witness(jd.Response):
    """It counts the changes, and keeps the largest error in the constraint values that it is given."""

    def init(self, population, space):
        return {"changes": 0, "error": 0.0}

    def remember(self, memory, population, change, space):
        limit = population.x[0, 0] - change.before.inequalities[0]
        errors = [population.inequalities - (population.x - limit), population.equalities - 1e-9 * population.x[:, :1]]
        errors.append(population.violation[:, None] - jnp.maximum(population.x - limit, 0).sum(axis=1, keepdims=True))
        return {"changes": memory["changes"] + 1, "error": memory["error"] + jnp.abs(jnp.hstack(errors)).max()}

    def respond(self, key, population, change, space):
        return population.x.at[1].set(change.memory["changes"] * 1.0)


class Told(jd.Optimizer):
    """It notes what `on_change` is given."""

    def init(self, population, space):
        return {"calls": 0, "shift": 0.0, "error": 0.0, "marker": 0.0}

    def on_change(self, key, population, memory, change, space):
        limit = change.after.inequalities[0] - change.shift[0] - change.before.inequalities[0]
        spread = jnp.ptp(population.x - population.inequalities) + jnp.abs(limit)
        marker = population.x[1, 0]
        return {
            "calls": memory["calls"] + 1,
            "shift": change.shift[0],
            "error": memory["error"] + spread,
            "marker": marker,
        }

    def ask(self, key, population, memory, space):
        return population.x + jax.random.normal(key, population.x.shape), memory


def last_search(solver, announced=True):
    result = jd.solve(PROBLEM, LIMITS, key=KEY, solver=solver, evaluations=200, announced=announced)
    state = result.state.solver_state
    return result, state if announced else state.search


@pytest.mark.slow
@pytest.mark.parametrize("announced", [True, False])
def test_parts_are_told_of_each_change_once_and_with_the_right_values(announced):
    _, state = last_search(jd.Solver(Told(population_size=8), Witness()), announced)
    assert state.response_state["changes"] == state.optimizer_state["calls"] == 2
    assert state.optimizer_state["shift"] == pytest.approx(-1.5)
    assert state.response_state["error"] < 1e-12 and state.optimizer_state["error"] < 1e-12
    assert state.optimizer_state["marker"] == pytest.approx(2, abs=1e-12)  # so `remember` came before `respond`


@pytest.mark.slow
@pytest.mark.parametrize(("optimizer", "rule"), [(Earlier(population_size=8), "epsilon"), ("mode", "penalty")])
def test_a_response_gets_true_values_whatever_the_optimizer_does_with_its_own(optimizer, rule):
    result, state = last_search(jd.Solver(optimizer, Witness(), handling=rule))
    assert state.response_state["changes"] == 2 and state.response_state["error"] < 1e-12
    assert (result.x <= LIMITS[:, None])[result.feasible].all() and result.feasible[0]
    close(result.f, np.sum((result.x - 2) ** 2, axis=1))


def test_a_solver_that_uses_none_of_this_keeps_nothing_for_it():
    for solver in (jd.Solver("mode"), jd.Solver("hybrid"), jd.Solver(Earlier(), EarlierResponse())):
        state = jax.eval_shape(search.init, ready_to_trace(solver), KEY, SPACE)
        assert state[-4:] == (None,) * 4
    assert describe(jd.Solver("mode")).keys() == {"optimizer", "response", "detector"}


@pytest.mark.slow
def test_parts_for_an_earlier_release_work_although_they_use_the_new_names():
    result, _ = last_search(jd.Solver(Earlier(population_size=8), EarlierResponse()))
    close(result.x[-1], 0.5, atol=0.2)


def test_a_method_that_would_never_be_called_is_named():
    class Misspelt(Earlier):
        def onchange(self, key, population, memory, change, space): ...

    class WithHelper(jd.responses.Carry):
        def init(self, key): ...

    with pytest.warns(UserWarning, match=r"does not call Misspelt.onchange. .* on_change\(self, key, population"):
        jd.Solver(Misspelt())
    with pytest.warns(UserWarning, match=r"does not call WithHelper.init. .* init\(self, population, space\)"):
        solver = jd.Solver("mode", WithHelper())
    assert jax.eval_shape(search.init, solver, KEY, SPACE).response_state is None


def test_an_ask_that_forgets_its_memory_is_named():
    class OnlyPoints(jd.Optimizer):
        def ask(self, key, population, memory, space):
            return population.x

    with pytest.raises(ValueError, match=r"OnlyPoints.ask must return the pair \(points, memory\), got float64"):
        last_search(OnlyPoints())


def test_a_state_that_changes_shape_is_named():
    class Growing(jd.responses.Memory):
        def remember(self, memory, population, change, space):
            return jnp.concatenate([memory, population.x[:1]])

    with pytest.raises(ValueError, match=r"Growing must keep its state as float64\[20, 2\], got float64\[21, 2\]"):
        last_search(jd.Solver("mode", Growing()))


def test_members_are_found_again_by_their_x():
    x = np.array([[0.0, 1], [1, 0], [1, 0], [2, 2], [1, 1e-300]])
    violation = np.array([0.1, np.inf, 0.3, 0.4, 0.5])
    known = Evaluated(x, np.arange(5.0), violation, x + 10, x[:, :0])
    chosen = Population(np.array([[1.0, 0], [2, 2], [7, 7], [0, 1]]), np.full(4, -1.0), np.array([0, np.inf, 0, 0]))
    found = true_members(chosen, known, keeps_values=False)
    assert found.f.tolist() == [2, -1, -1, 0] and found.violation.tolist() == [0.3, np.inf, 0, 0.1]
    close(found.inequalities, [[11, 10], [12, 12], [np.nan] * 2, [10, 11]])
    assert true_members(chosen, known, keeps_values=True).f.tolist() == [-1] * 4


def test_the_level_starts_at_a_quantile_and_falls_to_nothing():
    violation = np.array([*range(19, -1, -1), np.inf, np.inf], float)
    level = handling.first_level(Population(np.zeros((22, 1)), np.zeros(22), violation), 1000)
    levels = [level._replace(steps=steps).epsilon(0.4) for steps in (0, 399.999, 400)]
    close(levels, [17, 1e-5, 0], rtol=1e-3)
    for same in (0, np.inf):
        assert handling.first_level(Population(np.zeros((4, 1)), np.zeros(4), np.full(4, same)), 9).epsilon(0.4) == 0


def test_the_penalty_ranks_by_its_formula_and_failures_last():
    points = Population(np.zeros((4, 1)), np.array([np.nan, 0, 3, 1.0]), np.array([np.inf, 0.5, 0, 0.1]))
    assert handling.penalised(points, 10).order().tolist() == [3, 1, 2, 0]
    assert handling.penalised(points, 100).order().tolist() == [3, 2, 1, 0]


# Most of the feasible region is in x₁ ≤ -3. The optimum is in a narrow strip, beyond a gap whose violation falls
# towards the wide region until just before the strip.
GAP = jd.Problem(
    lambda x, _: jnp.sum((x - jnp.array([4, 0])) ** 2),
    inequalities=lambda x, _: jnp.array(
        [jnp.minimum((x[0] + 3) / 100, 20 * jnp.abs(x[0] - 4) - 0.04), jnp.abs(x[1]) - 2]
    ),
    bounds=([-5, -5], [5, 5]),
)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["mode", "cpso"])
def test_epsilon_crosses_an_infeasible_gap(optimizer):
    def crossed(rule):
        solver = f"{optimizer}[population_size=20, handling={rule}]"
        result = jd.solve(GAP, [0.0], key=KEY, solver=solver, evaluations=8000, runs=40)
        assert result.feasible.all()
        return np.mean(result.f < 1)

    assert crossed("epsilon") >= 0.9 > 0.5 >= crossed("feasibility")


@pytest.mark.parametrize("optimizer", ["de1", "shade", "ga-mpc", "dycode", "mqso"])
@pytest.mark.parametrize("rule", ["epsilon", "penalty"])
def test_every_population_method_traces_with_every_handling(optimizer, rule):
    solver = jd.Solver(optimizer, handling=rule)
    assert jax.eval_shape(lambda key: jd.solve(PROBLEM, LIMITS, key=key, solver=solver).x, KEY).shape == (4, 2)


def test_handling_is_a_setting_like_any_other():
    solver = jd.Solver("mode:memory[handling=penalty, penalty_weight=3]")
    assert solver == jd.Solver("mode", "memory", handling="penalty", penalty_weight=3.0) == jd.Solver(solver.name)
    assert from_description(describe(solver)) == solver == ready_to_trace(solver.replace(capacity=20))
    assert solver.settings["handling"] == "penalty" and "handling" not in jd.Solver("hybrid").settings
    assert jd.Solver("mode[handling=epsilon]", epsilon_span=0.3).name == "mode[handling=epsilon, epsilon_span=0.3]"
    assert jd.Solver("mode[step=0]", handling="epsilon").name == "mode[step=0.0, handling=epsilon]"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("hybrid[handling=epsilon]", "hybrid follows each constraint by its multiplier"),
        ("niching[handling=penalty]", "takes no handling='penalty'"),
        ("mode[handling=epsilom]", "Did you mean 'epsilon'"),
        ("mode[penalty_weight=5]", "penalty_weight is a setting of handling='penalty'"),
        ("mode[handling=epsilon, epsilon_span=1]", "epsilon_span must be"),
        ("mqso:memory", "mqso has its own response"),
        ("mqso[population_size=52]", "multiple of swarm_size"),
        ("mode:memory[capacity=0]", "capacity must be"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        jd.Solver(name)
