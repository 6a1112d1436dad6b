"""The responses that the literature usually compares with. Each uses only the public interface, and can be copied.

All of them replace the worst members, and so keep the best point. Their random steps are differences of two samples of
the space. Those have the scale of each variable, and are 0 for a fixed one.
"""

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop.change.detection import Change
from jaxdcop.change.responses import Response
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import Space


def _worst(population: Population, share: float) -> jax.Array:
    """A mask of that share of the members, as a column. It never has the best."""
    size = len(population.x)
    return jnp.arange(size)[:, None] >= jnp.maximum(size - jnp.round(share * size), 1)


class Immigrants(Response):
    """Replace the worst members by random points (Grefenstette 1992).

    Args:
        share: the fraction of the members that are replaced.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Immigrants(share=0.5))
        Solver('mode:immigrants[share=0.5]')
    """

    share: float = 0.2

    def check(self) -> None:
        check_number("share", self.share, 0, 1)

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        return jnp.where(_worst(population, self.share), space.sample(key, len(population.x)), population.x)


class Hypermutation(Response):
    """Mutate the worst members once, far more widely than a converging search does (Cobb 1990).

    Args:
        share: the fraction of the members that are mutated.
        radius: the longest step in each variable, as a fraction of the width of the box.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Hypermutation(radius=0.1))
        Solver('mode:hypermutation[radius=0.1]')
    """

    share: float = 0.5
    radius: float = 0.5

    def check(self) -> None:
        check_number("share", self.share, 0, 1)
        check_number("radius", self.radius, 0)

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        first, second = jnp.split(space.sample(key, 2 * len(population.x)), 2)
        return population.x + jnp.where(_worst(population, self.share), self.radius * (first - second), 0)


class Memory(Response):
    """Store the best point of each environment, and replace the worst members by the stored points (Branke 1999).

    Args:
        capacity: how many of the last environments are stored. They replace at most half of the members.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Memory(capacity=5))
        Solver('mode:memory[capacity=5]')
    """

    capacity: int = 20

    def check(self) -> None:
        checked_integer("capacity", self.capacity, 1)

    def init(self, population: Population, space: Space) -> jax.Array:
        """The stored points, of which the newest is the last. NaN marks an empty row."""
        return jnp.full((min(self.capacity, len(population.x) // 2), space.dimension), jnp.nan)

    def remember(self, memory: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        return jnp.concatenate([memory[1:], population.x[:1]])

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        kept, worst = jnp.split(population.x, [len(population.x) - len(change.memory)])
        return jnp.concatenate([kept, jnp.where(jnp.isnan(change.memory), worst, change.memory)])


class Prediction(Response):
    """Extrapolate the path of the best points, and move the worst members there (Hatzakis and Wallace 2006).

    With the best points b₁ and b₂ of the last two environments, the predicted optimum is b₂ + (b₂ − b₁).

    Args:
        share: the fraction of the members that move. One goes to the prediction itself, and the others around it.
        spread: their largest distance from it in each variable, as a multiple of that variable's predicted step.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Prediction(spread=1))
        Solver('mode:prediction[spread=1.0]')
    """

    share: float = 0.3
    spread: float = 0.5

    def check(self) -> None:
        check_number("share", self.share, 0, 1)
        check_number("spread", self.spread, 0)

    def init(self, population: Population, space: Space) -> jax.Array:
        """b₁ and b₂, which are NaN until they are known."""
        return jnp.full((2, space.dimension), jnp.nan)

    def remember(self, memory: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        return jnp.stack([memory[1], population.x[0]])

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        earlier, last = change.memory[:, None]
        first, second = jnp.split(space.sample(key, 2 * len(population.x)), 2)
        noise = jnp.nan_to_num((first - second) / space.width[None]).at[-1].set(0)
        predicted = last + (last - earlier) * (1 + self.spread * noise)
        return jnp.where(_worst(population, self.share) & ~jnp.isnan(predicted), predicted, population.x)
