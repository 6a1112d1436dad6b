"""Where the certificate evaluates the gradient again, and how closely it must agree with Newton's model there.

The derivatives at x cannot show a kink beside x, or curvature that vanishes at the minimum as that of x⁴ does. So at
a nearby point y, a probe, `certificate.confirms` forms the secant residual

    r = ∇L(y) − ∇L(x) − W (y − x),

and solves the KKT system for the changes that r would make to the step and to the multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt.linearisation import Constraints, Linearisation, Scaling
from jaxdcop.kkt.newton_step import NewtonStep, relative_length
from jaxdcop.model.space import Space

# Safety factors on error estimates.
_PROBE_DISTANCE = 100.0  # times the rounding error of x, so that rounding is 1% of what a probe measures
_KINK_DISTANCE = 10.0  # times the resolution of x: how far beyond rounding the probes look for a kink
_STENCIL_DISTANCE = 3.0  # times a finite difference's step, so that a probe's whole stencil is on one side of a kink
_SMOOTH_CHANGE = 10  # times the change of a multiplier that the scaling predicts over the distance to a probe
# Relative errors that are accepted.
_CURVATURE_CHANGE = 2e-3  # along Newton's step; it bounds the relative error of the solution's derivatives
_MODEL_ERROR = 0.1  # over the part of a probe's distance that is there to exceed rounding
_MULTIPLIER_JUMP = 0.01  # between x and a probe


class Probes(NamedTuple):
    points: jax.Array  # (2, n). The second is needed only if there may be a kink
    step_tolerances: jax.Array  # (2,): for the change of the step, relative to `Scaling.reference`
    multiplier_tolerances: jax.Array  # (m + n,): a larger change of a multiplier means a kink


def place_probes(
    point: Linearisation,
    newton: NewtonStep,
    constraints: Constraints,
    scaling: Scaling,
    space: Space,
    multiplier_threshold: jax.Array,
    smooth: bool | jax.Array,
    difference_steps: jax.Array | None,
) -> Probes:
    """Two points on opposite sides of the end of Newton's step, so that one of them is across any kink there.

    `multiplier_threshold` is the least multiplier that can be told from 0. `difference_steps` are those of the finite
    differences, if the derivatives are not exact.
    """
    x = point.x
    m = point.constraint_count
    eps = jnp.finfo(x.dtype).eps
    absolute = point.absolute()

    # The first probe is near x − p. Beyond the minimum the curvature of x⁴ rises again, which could hide its change.
    alignment = jnp.sum((newton.step_error / scaling.reference) * (newton.step / scaling.reference))
    aligned_error = newton.step_error * jnp.where(alignment < 0, -1, 1)
    finite_differences = difference_steps is not None
    kink_distance = jnp.asarray(_KINK_DISTANCE * (eps**0.5 if finite_differences else eps))
    if difference_steps is not None:
        kink_distance = jnp.maximum(kink_distance, _STENCIL_DISTANCE * relative_length(difference_steps, scaling))
    kink_distance = jnp.where(smooth, 0, kink_distance)
    offset = (
        2 * newton.step + _PROBE_DISTANCE * aligned_error + kink_distance * scaling.reference * generic_vector(len(x))
    )
    around_step = (x + newton.step)[None] + jnp.stack([-offset, offset])
    # A variable on a bound moves just inside, as finite differences have done already.
    outward = jnp.where(smooth | finite_differences, 0, 2 * eps * newton.side[m:] * scaling.reference)
    points = jnp.where(newton.working_set[None, m:], (x - outward)[None], around_step)

    rounding_distance = _PROBE_DISTANCE * newton.error_length + kink_distance
    steps_from_x = jnp.array([1, 3])  # the probes are near x − p and x + 3p
    step_tolerances = _CURVATURE_CHANGE * newton.length * steps_from_x + _MODEL_ERROR * rounding_distance + eps

    # The Hessian may lack the variables on bounds, so it does not predict how their multipliers change.
    smooth_change = safe_divide(
        _SMOOTH_CHANGE * (newton.length + rounding_distance) * scaling.objective,
        absolute.constraint_change(scaling.variables),
    )
    multiplier_tolerances = _MULTIPLIER_JUMP * jnp.abs(newton.multipliers) + multiplier_threshold + smooth_change
    has_multiplier = (newton.working_set & ~constraints.always_active) | constraints.is_equality
    has_gradient = absolute.constraint_change(scaling.reference) > 0
    may_jump = has_multiplier & has_gradient & ~jnp.asarray(smooth)
    return Probes(
        points=space.project(jnp.where(space.continuous[None], points, x[None])),
        step_tolerances=step_tolerances,
        multiplier_tolerances=jnp.where(may_jump, multiplier_tolerances, jnp.inf),
    )
