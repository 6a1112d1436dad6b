"""How `hybrid` shares its steps between finishing a local search and starting others.

At a kink, SQP gains its last digits slowly, and no check can certify the point. If there are few steps as well, more is
gained by ending each search early and looking for other minima.
"""

from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from jaxdcop._support.trees import tree_where
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.problem.space import Space


class Effort(NamedTuple):
    short_step_radius: ArrayLike  # a search whose trust radius stays below this is abandoned,
    short_step_iterations: ArrayLike  # once it has had more iterations than this
    refinement_share: ArrayLike  # of the steps, reserved for the best minimum if its search was abandoned
    # The probabilities of the kinds of starting point.
    old_minimum_probability: ArrayLike
    member_probability: ArrayLike
    random_start_probability: ArrayLike


# Both are empirical. The second was chosen on twelve landscapes of moving peaks with 30 variables.
THOROUGH = Effort(
    short_step_radius=tuning.SHORT_STEP_RADIUS,
    short_step_iterations=8,
    refinement_share=1 / 8,
    old_minimum_probability=0.4,
    member_probability=0.3,
    random_start_probability=0.3,
)
_EXPLORATORY = Effort(
    short_step_radius=0.1,
    short_step_iterations=4,
    refinement_share=0.0,
    old_minimum_probability=0.7,
    member_probability=0.05,
    random_start_probability=0.7,
)
_FEW_STEPS_PER_VARIABLE = 1.6


def effort_for(expected_steps: jax.Array, exact: Derivatives, space: Space) -> Effort:
    """Exploratory if steps are few and the functions have operations with kinks. Of a black box that is not known."""
    if exact.smooth is None:
        return THOROUGH
    has_few_steps = expected_steps < _FEW_STEPS_PER_VARIABLE * space.unpadded_dimension
    return tree_where(has_few_steps & ~exact.smooth, _EXPLORATORY, THOROUGH)
