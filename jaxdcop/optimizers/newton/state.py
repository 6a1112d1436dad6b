"""What the interior-point search carries from one iteration to the next."""

from typing import NamedTuple

import jax

from jaxdcop._support.trees import tree_where
from jaxdcop.kkt.certificate import Linearisation
from jaxdcop.model.evaluation import Evaluated
from jaxdcop.model.ranking import better
from jaxdcop.optimizers.newton.direction import (
    PrimalDual,
)

RUNNING = -1  # in place of a status


class Search(NamedTuple):
    iterate: PrimalDual
    point: Linearisation  # at the iterate, once `step` has been there
    barrier: jax.Array
    last_barrier_share: jax.Array  # of the certificate's tolerance, which falls after a failed check
    regularisation: jax.Array
    row_scale: jax.Array  # of g and h in the measure of infeasibility
    funnel: jax.Array  # the most infeasibility that a trial may have
    longest: jax.Array
    active: jax.Array  # inequalities whose slacks fall faster than their duals
    certified: jax.Array  # the multipliers of g, h and the variables, as the last check corrected them
    fresh: jax.Array  # slacks and duals have yet to be chosen
    warm: jax.Array  # from those that the iterate has
    restoring: jax.Array
    smoothing: jax.Array  # of the violation's kinks, while restoring
    to_restore: jax.Array  # the violation at which restoration ends
    short_steps: jax.Array
    settled: jax.Array  # the last step was whole and negligible
    ready: jax.Array  # for the certificate
    status: jax.Array
    checks: jax.Array
    iterations: jax.Array
    evaluations: jax.Array
    best: Evaluated
    trail: tuple[jax.Array, ...]  # the best f and violation, and the evaluations, after each of the first iterations


def with_best(search: Search, latest: Evaluated) -> Search:
    return search._replace(best=tree_where(better(latest, search.best), latest, search.best))
