"""What the state machine asks of an optimizer."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import jax

from jaxdcop._support.errors import whole_number
from jaxdcop._support.settings import Settings
from jaxdcop.model.evaluation import Derivatives, Evaluated, Request
from jaxdcop.model.ranking import Population
from jaxdcop.model.result import History
from jaxdcop.model.space import Space


class Optimizer(Settings):
    """The base of every optimizer. Subclass it, declare settings as fields, and define `ask`.

    An optimizer never calls the problem. The solver holds the population, evaluates it again
    after a change, projects the points of `ask` into the space, and counts the budget. `memory`
    is any pytree of arrays whose shapes and dtypes stay the same.
    """

    population_size: int = 100

    largest_population: ClassVar[int] = 100_000
    # Whether fixed variables and constraints that never bind leave the search as it is. Not inherited.
    ignores_padding: ClassVar[bool] = False
    # Whether some trials may be replaced by long steps, which leave the window of an unbounded variable.
    accepts_leaps: ClassVar[bool] = False

    def check(self) -> None:
        whole_number("population_size (NP)", self.population_size, 4, self.largest_population)

    def members(self, dimension: int, starts: int) -> int:
        """The size of the population, given the number of the user's starting points."""
        return self.population_size

    def rows(self, dimension: int) -> int:
        """How many points `ask` gives."""
        return self.population_size

    def padding_class(self, inequalities: int, equalities: int) -> Hashable:
        """What padding must not alter: problems share a padded program only if this is equal for them."""
        return None

    def init(self, population: Population, space: Space) -> Any:
        """The first memory. The population is not evaluated yet."""
        return ()

    def ask(self, key: jax.Array, population: Population, memory: Any, space: Space) -> tuple[jax.Array, Any]:
        """NP points to evaluate, as rows, and the memory."""
        raise NotImplementedError(f"{type(self).__name__} must define ask")

    def tell(
        self, key: jax.Array, population: Population, memory: Any, trials: Population, space: Space
    ) -> tuple[Population, Any]:
        """The next population and memory. By default a better trial replaces its row's member.

        A trial that the budget did not cover has infinite violation.
        """
        return population.keep_better(trials), memory


class CompleteOptimizer(Optimizer):
    """An optimizer with its own response to change, which may use its memory."""

    def first_points(self, key: jax.Array, count: int, space: Space) -> jax.Array:
        return space.sample(key, count)

    def respond(self, key: jax.Array, population: Population, memory: Any, space: Space) -> tuple[jax.Array, Any]:
        """The points to start a changed environment from, and the memory."""
        raise NotImplementedError

    def begin(
        self, key: jax.Array, population: Population, memory: Any, space: Space, fresh: jax.Array, steps: Any
    ) -> Any:
        """The memory once those points are evaluated.

        `fresh` is false if no change was found. `steps` is how many steps to expect before the next.
        """
        raise NotImplementedError


class GradientOptimizer(CompleteOptimizer):
    """An optimizer that uses derivatives. It takes whole steps only.

    The first D + 1 rows of a step may be finite differences, as its `request` says. A driver that
    can differentiate the problem then supplies exact derivatives in their place.
    """

    finite_differences: bool = False

    def finished(self, memory: Any) -> jax.Array | None:
        """Whether it wants no more steps in this environment; None if it always spends the budget."""
        return None

    def fewest_steps(self, dimension: int) -> int:
        """Below this many in an environment, the user is warned."""
        raise NotImplementedError

    def request(self, memory: Any, space: Space) -> Request:
        raise NotImplementedError

    def ask_with_order(
        self, key: jax.Array, population: Population, memory: Any, space: Space, order: int
    ) -> tuple[jax.Array, Any]:
        """As `ask`, for a driver that has exact derivatives up to this order."""
        raise NotImplementedError

    def tell_with_derivatives(
        self, key: jax.Array, population: Population, memory: Any, trials: Evaluated, exact: Derivatives, space: Space
    ) -> tuple[Population, Any]:
        raise NotImplementedError

    def conclude(self, memory: Any, best: Any) -> tuple[Population, jax.Array]:
        """The point to report for the `best` one, and its `Status`."""
        raise NotImplementedError


class Oracle(NamedTuple):
    """One environment's functions of x, and what they cost."""

    values: Callable[..., jax.Array]  # f, g and h as one vector, for 1 evaluation
    first: Callable[..., Any]  # those, the gradient of f, and the Jacobian of g and h
    second: Callable[..., Any]  # the Hessian of their sum with given weights
    gradient: Callable[..., jax.Array]  # of that sum
    matches_products: Callable[..., jax.Array]  # the check of sparse derivatives
    smooth: bool  # whether they are known to have no kink
    price: int  # of `first` and `second`
    probe_price: int  # of the gradients that complete a certificate
    budget: Any


class Outcome(NamedTuple):
    best: Evaluated
    status: jax.Array
    evaluations: jax.Array
    history: History
    multipliers: jax.Array  # of g, h and the bounds; 0 unless the point is stationary


class DirectOptimizer(CompleteOptimizer):
    """An optimizer that runs its own loop on a problem's derivatives, in place of `ask` and `tell`."""

    def solve(self, oracle: Oracle, start: Evaluated, memory: Any, space: Space, history: int) -> tuple[Outcome, Any]:
        """One environment, from the last best point, whose evaluation is the first of the budget."""
        raise NotImplementedError
