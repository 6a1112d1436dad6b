"""What the engine asks of an optimizer."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import Settings
from jaxdcop.derivatives.dense import Derivatives, Request
from jaxdcop.problem.points import Evaluated, Population
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History
from jaxdcop.results.status import Cause, Findings, Status, no_findings


class Optimizer(Settings):
    """The base of every optimizer. Subclass it, declare settings as fields, and define `ask`.

    An optimizer proposes points, and is told their values. The engine does the rest: it holds the population,
    evaluates it again after a change, projects the proposed points into the bounds, and counts the budget.
    The optimizer's own state is the argument `memory`: any pytree of arrays whose shapes and dtypes stay the same.

    A subclass may define `init`, `ask`, `tell`, `members` and `rows`. The other methods and the class attributes are
    for this package's optimizers, and may change.

    Args:
        population_size: how many members the population has, at least 4.

    Examples:
        >>> import jaxdcop as jd
        >>> class RandomSearch(jd.Optimizer):
        ...     def ask(self, key, population, memory, space):
        ...         return space.sample(key, self.population_size), memory
        >>> problem = jd.Problem(lambda x, p: (x[0] - p) ** 2, bounds=([0.0], [3.0]))
        >>> result = jd.solve(problem, [1.0, 2.0], key=jax.random.key(0), solver=RandomSearch())
        >>> result.x.round(1).tolist()
        [[1.0], [2.0]]
    """

    population_size: int = 100

    # What the optimizer needs, and what it offers.
    largest_population: ClassVar[int] = 100_000
    default_evaluations: ClassVar[int | None] = 1000  # None if it has a limit of its own
    has_own_response: ClassVar[bool] = False  # to a change, in place of a `Response`
    uses_derivatives: ClassVar[bool] = False  # it then takes only full steps, and its runs branch apart
    calls_problem: ClassVar[bool] = False  # it is an `OracleOptimizer`, and does not ask and tell
    # Whether fixed variables and constraints that never bind leave the search as it is. It is not inherited.
    ignores_padding: ClassVar[bool] = False
    # Whether some trials may be replaced by long mutations, which leave the window of an unbounded variable.
    accepts_long_mutations: ClassVar[bool] = False

    def check(self) -> None:
        checked_integer("population_size (NP)", self.population_size, 4, self.largest_population)

    def members(self, dimension: int, starts: int) -> int:
        """The size of the population, for this many variables and this many of the user's starting points."""
        return self.population_size

    def rows(self, dimension: int) -> int:
        """The batch size: how many points `ask` gives, for this many variables."""
        return self.population_size

    def init(self, population: Population, space: Space) -> Any:
        """Make the optimizer's first state.

        Args:
            population: the first members. They have not been evaluated yet.
            space: the bounds, and the numbers of constraints.

        Returns:
            The first `memory`. By default it is empty.
        """
        return ()

    def ask(self, key: jax.Array, population: Population, memory: Any, space: Space) -> tuple[jax.Array, Any]:
        """Propose the next points to evaluate.

        Args:
            key: a JAX key, which is new at each step.
            population: the members, with their `x`, and their `f` and `violation` in this environment.
            memory: the optimizer's state.
            space: the bounds, and the numbers of constraints.

        Returns:
            The points as the rows of a matrix, by default one for each member; and the new `memory`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define ask")

    def tell(
        self, key: jax.Array, population: Population, memory: Any, trials: Population, space: Space
    ) -> tuple[Population, Any]:
        """Take the values of the points that `ask` gave. By default, a better trial replaces the member of its row.

        Args:
            key: a JAX key, which is new at each step.
            population: the members.
            memory: the optimizer's state.
            trials: the points with their values. One that the budget did not cover has infinite violation.
            space: the bounds, and the numbers of constraints.

        Returns:
            The next population, and the new `memory`.
        """
        return population.keep_better(trials), memory

    # The start of a run, and of an environment.

    def initial_points(self, key: jax.Array, count: int, space: Space) -> jax.Array:
        return space.sample(key, count)

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: Any, space: Space
    ) -> tuple[jax.Array, Any]:
        """With `has_own_response`: the points to start a changed environment from, and the new state."""
        raise NotImplementedError

    def begin_environment(
        self, key: jax.Array, population: Population, memory: Any, space: Space, fresh: jax.Array, steps: Any
    ) -> Any:
        """The state once the population is evaluated in a new environment.

        `fresh` is false if that is the same as the last. `steps` is how many steps to expect before the next change.
        """
        return memory

    def padding_class(self, inequalities: int, equalities: int) -> Hashable:
        """What padding must not alter: problems share a padded executable only if this is equal for them."""
        return None

    # With `uses_derivatives`, the first D + 1 points of a step may be finite differences, as `derivative_request`
    # says. If JAX can differentiate the problem, the engine supplies exact derivatives in their place.

    def wants_exact_derivatives(self) -> bool:
        return False

    def derivative_request(self, memory: Any, space: Space) -> Request:
        raise NotImplementedError

    def ask_with_derivatives(
        self, key: jax.Array, population: Population, memory: Any, space: Space, order: int
    ) -> tuple[jax.Array, Any]:
        """As `ask`, for an engine that has exact derivatives up to this order."""
        return self.ask(key, population, memory, space)

    def tell_with_derivatives(
        self, key: jax.Array, population: Population, memory: Any, trials: Evaluated, exact: Derivatives, space: Space
    ) -> tuple[Population, Any]:
        """As `tell`, with the value of each constraint, and any exact derivatives."""
        return self.tell(key, population, memory, trials.population, space)

    def fewest_steps(self, dimension: int) -> int:
        """If an environment's budget covers fewer steps, the user is warned."""
        return 0

    # The end of an environment.

    def has_finished(self, memory: Any) -> jax.Array | None:
        """Whether it wants no more steps in this environment; None if it always spends the budget."""
        return None

    def final_point(self, memory: Any, best: Evaluated, space: Space) -> tuple[Population, jax.Array, Findings]:
        """The point to report, given the `best` one that was evaluated; its `Status`; and what is known of it."""
        return best.population, jnp.int32(Status.OUT_OF_BUDGET), no_findings(space, Cause.NO_OPTIMALITY_TEST)

    def estimate_under_noise(self, memory: Any, population: Population) -> jax.Array:
        """Where the minimum is, if the values are noisy. It need not have been evaluated."""
        better_half = population.order()[: max(len(population.x) // 2, 1)]
        return jnp.mean(population.x[better_half], axis=0)

    def optimality_error(self, memory: Any) -> jax.Array:
        """For the log: the max norm of the gradient of the Lagrangian, or NaN if it is not known."""
        return jnp.full((), jnp.nan, float)


class Oracle(NamedTuple):
    """One environment's functions of x, and what they cost in evaluations."""

    values: Callable[..., jax.Array]  # x -> f, g and h as one vector, for 1 evaluation
    first: Callable[..., Any]  # x -> those, the gradient of f, and the Jacobian of g and h
    second: Callable[..., Any]  # (x, weights) -> the Hessian of their weighted sum
    gradient: Callable[..., jax.Array]  # (x, weights) -> the gradient of that sum
    matches_products: Callable[..., jax.Array]  # the check of sparse derivatives
    smooth: bool  # whether the functions are known to have no kink
    derivative_cost: int  # of `first` and `second`
    check_cost: int  # of the gradients that complete an optimality check
    budget: Any


class LocalSolution(NamedTuple):
    best: Evaluated
    status: jax.Array
    evaluations: jax.Array
    history: History
    findings: Findings
    checked_multipliers: jax.Array  # of g, h and the bounds, finite; the nonzero ones give the active set


class Report(NamedTuple):
    """The state of a search after a step, for the log and the callback."""

    best: Population  # of this environment
    iterate: Population  # the point that the log shows; the best one, unless the method has a single iterate
    optimality_error: jax.Array  # the max norm of the gradient of the Lagrangian, or NaN
    evaluations: jax.Array  # in this environment


class OracleOptimizer(Protocol):
    """An optimizer that calls the problem itself, as a line search has to. It has no population.

    `memory` lasts from one environment to the next. `iteration` is its state within one.
    """

    def initial_memory(self, space: Space) -> Any: ...

    def start(self, oracle: Oracle, first: Evaluated, memory: Any, space: Space, history: int) -> Any:
        """The first `iteration`, from the last best point. Its evaluation, `first`, is the first of the budget."""

    def step(self, oracle: Oracle, iteration: Any, space: Space, single: bool) -> Any:
        """Advance by one iteration if `single`, and otherwise by as many as suit it."""

    def finished(self, iteration: Any) -> jax.Array: ...

    def report(self, iteration: Any, space: Space) -> Report: ...

    def solution(self, iteration: Any, first: Evaluated, space: Space) -> tuple[LocalSolution, Any]:
        """What to report, and the next `memory`."""
