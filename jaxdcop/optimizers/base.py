"""`Optimizer`: what a search algorithm defines."""

from typing import TypeAlias

import jax
from jax.typing import ArrayLike

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import Settings
from jaxdcop._support.trees import PyTree
from jaxdcop.change.detection import Change
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import Space

Memory: TypeAlias = PyTree  # an optimizer's own state

_LARGEST_POPULATION = 100_000


class Optimizer(Settings):
    """The base of every optimizer. Subclass it, declare settings as fields, and define `ask`.

    An optimizer proposes points, and is told their values. jaxdcop does the rest: it holds the population,
    evaluates it again after a change, projects the proposed points into the bounds, and counts the budget.
    The optimizer's own state is the argument `memory`: any pytree of arrays whose shapes and dtypes stay the same.

    A subclass may define `init`, `ask`, `tell`, `on_change`, `members` and `rows`.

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

    def check(self) -> None:
        checked_integer("population_size (NP)", self.population_size, 4, _LARGEST_POPULATION)

    def members(self, dimension: int, starts: int) -> int:
        """The size of the population, for this many variables and this many of the user's starting points."""
        return self.population_size

    def rows(self, dimension: int) -> int:
        """The batch size: how many points `ask` gives, for this many variables."""
        return self.population_size

    def init(self, population: Population, space: Space) -> Memory:
        """Make the optimizer's first state.

        Args:
            population: the first members. They have not been evaluated yet.
            space: the bounds, and the numbers of constraints.

        Returns:
            The first `memory`. By default it is empty.
        """
        return ()

    def ask(self, key: jax.Array, population: Population, memory: Memory, space: Space) -> tuple[jax.Array, Memory]:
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
        self, key: jax.Array, population: Population, memory: Memory, trials: Population, space: Space
    ) -> tuple[Population, Memory]:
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

    def on_change(self, key: jax.Array, population: Population, memory: Memory, change: Change, space: Space) -> Memory:
        """Adapt to a change, once the response has chosen the population and that has been evaluated.

        Args:
            key: a JAX key, which is new at each change.
            population: the members, with their values in the new environment.
            memory: the optimizer's state.
            change: the old best point's values before and after the change.
            space: the new bounds, and the numbers of constraints.

        Returns:
            The new `memory`. By default it is the old one.
        """
        return memory


class SelfResponding(Optimizer):
    """The base of this package's optimizers that have their own response to a change, and so take no `Response`."""

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: Memory, space: Space
    ) -> tuple[jax.Array, Memory]:
        """The points to start a changed environment from, and the new state."""
        raise NotImplementedError

    def begin_environment(
        self, key: jax.Array, population: Population, memory: Memory, space: Space, fresh: jax.Array, steps: ArrayLike
    ) -> Memory:
        """The state once the population is evaluated in a new environment.

        `fresh` is false if that is the same as the last. `steps` is how many steps to expect before the next change.
        """
        raise NotImplementedError

    def rerank(self, population: Population, memory: Memory) -> Memory:
        """The state once the ε level has fallen, which outdates the values of any point that the state holds."""
        return memory
