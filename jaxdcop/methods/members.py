"""What a search knows of its members beyond what the optimizer is shown: true values, and each constraint's value.

An optimizer may build its next population in any way, and may have been shown other values than the true ones. So
after each step, the search finds each member again among the trials and the old members, by its x.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support.draws import row_hashes
from jaxdcop._support.trees import take, tree_where
from jaxdcop.problem.points import Evaluated, Population


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Readers:
    """Which parts of a solver read the members' constraint values. The others get a plain `Population`."""

    optimizer: bool = False
    response: bool = False


class ConstraintValues(NamedTuple):
    inequalities: jax.Array  # (N, K)
    equalities: jax.Array  # (N, E)
    readers: Readers

    def of(self, population: Population) -> Evaluated:
        return Evaluated(population.x, population.f, population.violation, self.inequalities, self.equalities)


def true_members(chosen: Population, known: Population | Evaluated, keeps_values: bool) -> Population | Evaluated:
    """The `chosen` members with the values of the first `known` point of the same x, in the form of those.

    With `keeps_values`, their f and violation stay the optimizer's. So they do for a member that it has marked as not
    evaluated, or has made up. The constraint values of one that it has made up are NaN.
    """
    is_same = jnp.all(row_hashes(chosen.x)[:, None] == row_hashes(known.x)[None], axis=2)
    is_same &= jnp.isfinite(known.violation)[None]
    is_found = jnp.any(is_same, axis=1)
    found = take(known, lax.argmax(is_same, 1, jnp.int32))
    has_true_values = is_found & jnp.isfinite(chosen.violation) & (not keeps_values)
    f, violation = tree_where(has_true_values, (found.f, found.violation), (chosen.f, chosen.violation))
    found = jax.tree.map(lambda leaf: tree_where(is_found, leaf, jnp.nan), found)
    return found._replace(x=chosen.x, f=f, violation=violation)
