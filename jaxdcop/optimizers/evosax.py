"""evosax's distribution-based strategies, such as CMA-ES, as optimizers.

A strategy knows no constraints, no bounds and no changes, so this adapter adds them:

- It is told each trial's rank in the feasibility order in place of f. The ranks are counted from that of the best point
  so far, so a trial gets a lower value than any before it exactly if it is better. Hill climbing relies on that.
- It searches over z, where x = origin + scale × z, and x is reflected at the bounds. Clipping would leave it no slope
  to follow back into the box.
- It starts again after each change, with z = 0 at the best member.

The population is the last batch, with the best point so far. So any response can offer it other points to start from.
"""

import dataclasses
import functools
import inspect
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import InputError, InputTypeError, unknown_name
from jaxdcop._support.settings import check_number, static
from jaxdcop._support.trees import PyTree, as_batch, tree_where
from jaxdcop.change.detection import Change
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.problem.points import Population, best_of, better
from jaxdcop.problem.space import Space

PREFIX = "evosax."  # of a strategy's name as a solver
_OUR_ARGUMENTS = ("population_size", "solution")
_FIRST_STEP = 0.25  # of the box's width, as CMA-ES's authors advise
_TRIAL_DIMENSION = 20  # at which a strategy is made once, to list its parameters. Some refuse fewer variables
_SETS_THE_STEP = ("std_init", "std_schedule")


class EvosaxState(NamedTuple):
    strategy: PyTree  # evosax's own state
    samples: jax.Array  # (N, D) z of the batch that is being evaluated
    least_rank: jax.Array  # that has been told since the start
    origin: jax.Array  # (D,)
    scale: jax.Array  # (D,)
    starts_again: jax.Array  # at the next step
    has_changed: jax.Array  # whether the environment has, since the strategy's first step


class Evosax(Optimizer):
    """`from_evosax` makes a subclass for each strategy, with a field for each of that one's settings."""

    algorithm: ClassVar[type]
    arguments: ClassVar[tuple[str, ...]]  # the fields that go to its constructor
    parameters: ClassVar[tuple[str, ...]]  # and those that go to its `Params`. A field that is None is left to evosax

    population_size: int = 16
    step_after_change: float = 0.1

    def check(self) -> None:
        super().check()
        check_number("step_after_change", self.step_after_change, 0)

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _strategy(self, space: Space) -> tuple[Any, PyTree]:
        """evosax's object, and its parameters."""
        try:
            with jax.ensure_compile_time_eval():  # some strategies branch on their own constants
                strategy = self.algorithm(
                    self.population_size, jnp.zeros(space.dimension), **self._given(self.arguments)
                )
                defaults = strategy.default_params
        except (AssertionError, ValueError, TypeError) as error:
            raise InputError(f"{type(self).__name__} refuses these settings: {error}") from error
        return strategy, defaults.replace(**self._given(self.parameters))

    def _first_state(self, key: jax.Array, space: Space) -> PyTree:
        strategy, params = self._strategy(space)
        return _with_our_types(strategy.init(key, jnp.zeros(space.dimension), params))

    @jax.numpy_rank_promotion("allow")
    def init(self, population: Population, space: Space) -> EvosaxState:
        return EvosaxState(
            strategy=self._first_state(jax.random.key(0), space),
            samples=jnp.zeros((self.population_size, space.dimension)),
            least_rank=jnp.zeros((), float),
            origin=population.x[0],
            scale=space.width,
            starts_again=jnp.bool(True),
            has_changed=jnp.bool(False),
        )

    def on_change(
        self, key: jax.Array, population: Population, memory: EvosaxState, change: Change, space: Space
    ) -> EvosaxState:
        # After a response that forgets, the state is new, and the first step is as long as the very first.
        return memory._replace(starts_again=jnp.bool(True), has_changed=memory.has_changed | ~memory.starts_again)

    @jax.numpy_rank_promotion("allow")
    def ask(
        self, key: jax.Array, population: Population, memory: EvosaxState, space: Space
    ) -> tuple[jax.Array, EvosaxState]:
        in_units_of_x = any(getattr(self, name, None) is not None for name in _SETS_THE_STEP)
        scale = jnp.ones_like(space.width) if in_units_of_x else _FIRST_STEP * space.width
        started = memory._replace(
            strategy=self._first_state(jax.random.fold_in(key, 0), space),
            least_rank=jnp.zeros((), float),
            origin=best_of(population).x,
            scale=scale * jnp.where(memory.has_changed, self.step_after_change, 1),
        )
        memory = tree_where(memory.starts_again, started, memory)
        strategy, params = self._strategy(space)
        samples, state = strategy.ask(key, memory.strategy, params)
        x = _reflected(memory.origin + memory.scale * samples, space)
        # A distribution that has shrunk to a point may divide by 0.
        has_failed = ~jnp.all(jnp.isfinite(samples))
        return jnp.where(has_failed, best_of(population).x, x), memory._replace(
            strategy=_with_our_types(state), samples=samples.astype(float), starts_again=has_failed
        )

    @jax.numpy_rank_promotion("allow")
    def tell(
        self, key: jax.Array, population: Population, memory: EvosaxState, trials: Population, space: Space
    ) -> tuple[Population, EvosaxState]:
        order = trials.order()
        best = best_of(population)
        improvements = jnp.sum(better(trials, best))
        ranks = jnp.zeros(len(order)).at[order].set(jnp.arange(len(order)) + 0.5 - improvements)
        ranks = memory.least_rank + ranks / len(order)
        strategy, params = self._strategy(space)
        state, _ = strategy.tell(key, memory.samples, ranks, memory.strategy, params)

        keeps_best = (improvements == 0) & (jnp.arange(len(order)) == order[-1])
        return tree_where(keeps_best, as_batch(best), trials), memory._replace(
            strategy=_with_our_types(state), least_rank=jnp.minimum(memory.least_rank, jnp.min(ranks))
        )


def _with_our_types(state: PyTree) -> PyTree:
    """evosax lets the dtypes of its state drift from step to step."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float if jnp.result_type(leaf).kind == "f" else None), state)


def _reflected(x: jax.Array, space: Space) -> jax.Array:
    lower, upper = space.lower, space.upper
    period = 2 * (upper - lower)
    between_two = upper - jnp.abs((x - lower) % period - period / 2)
    at_one = jnp.where(x < lower, 2 * lower - x, 2 * upper - x)
    return jnp.where(space.contains(x), x, jnp.where(space.boxed & (period > 0), between_two, at_one))


def _algorithms() -> ModuleType:
    try:
        import evosax.algorithms.distribution_based as algorithms
    except ImportError as error:
        raise MissingEvosax(f"this optimizer needs evosax. Install it with: pip install evosax ({error})") from error
    return algorithms


class MissingEvosax(InputError, ImportError):
    """evosax is an optional dependency."""


def from_evosax(algorithm: type | str, population_size: int = 16, **settings: Any) -> Optimizer:
    """One of evosax's distribution-based strategies as an optimizer. It is told ranks, and starts again after a change.

    Its name as a solver is that of its class after `evosax.`, as in `"evosax.CMA_ES[population_size=32]"`.

    Args:
        algorithm: the strategy's class, such as `evosax.algorithms.CMA_ES`, or its name.
        population_size: the number of points in a generation.
        **settings: arguments of the strategy's constructor, or fields of its `Params`. The first steps are in units
            of a quarter of the box, unless `std_init` or `std_schedule` gives them in the units of x.
            `step_after_change`, by default 0.1, multiplies them when it starts again.

    Returns:
        The optimizer, which takes any response and any constraint handling.

    Raises:
        ImportError: if evosax is not installed.

    Examples:
        >>> from_evosax("CMA_ES", population_size=32).population_size  # doctest: +SKIP
        32
    """
    return evosax_class(algorithm)().replace(population_size=population_size, **settings)


def evosax_class(algorithm: type | str) -> type[Evosax]:
    algorithms = _algorithms()
    if isinstance(algorithm, str):
        by_name = {each.__name__: each for each in algorithms.distribution_based_algorithms.values()}
        found = [each for name, each in by_name.items() if name.lower() == algorithm.lower()]
        if not found:
            raise unknown_name("strategy of evosax", algorithm, by_name)
        algorithm = found[0]
    if not (isinstance(algorithm, type) and issubclass(algorithm, algorithms.base.DistributionBasedAlgorithm)):
        raise InputTypeError(
            f"algorithm must be the class of a distribution-based strategy of evosax, such as CMA_ES, got {algorithm!r}"
        )
    return _subclass(algorithm)


@functools.cache
def _subclass(algorithm: type) -> type[Evosax]:
    signature = inspect.signature(algorithm).parameters
    if "num_populations" in signature:
        raise InputError(f"{algorithm.__name__} has several populations, but an optimizer has one")
    arguments = tuple(name for name in signature if name not in _OUR_ARGUMENTS)
    required = {name: None for name in arguments if signature[name].default is inspect.Parameter.empty}
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        params = algorithm(Evosax.population_size, jnp.zeros(_TRIAL_DIMENSION), **required).default_params
    parameters = tuple(field.name for field in dataclasses.fields(params) if field.name not in arguments)
    namespace = {
        "__annotations__": dict.fromkeys(arguments, object) | dict.fromkeys(parameters, float),
        **{name: static(default=None) for name in arguments},
        **dict.fromkeys(parameters),
        "algorithm": algorithm,
        "arguments": arguments,
        "parameters": parameters,
    }
    return type(PREFIX + algorithm.__name__, (Evosax,), namespace)
