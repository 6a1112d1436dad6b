"""The KKT system of an active set, by Cholesky factors of the condensed matrix W + Jᵀ C J + a diagonal.

C has a weight for each row. A large one stands for an equality, whose exact solution then comes
from iterative refinement, so dependent equalities do no harm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import irregular
from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt.cholesky import Cholesky, cholesky

_REFINEMENTS = 2
_SOLVED = 1e-2  # the share of a test's residual that may remain after refinement, in a regular system


def penalty_parameter(dtype: Any) -> float:
    """The weight of a unit row that is held. Rounding spoils the curvature by this times the machine epsilon."""
    return float(jnp.finfo(dtype).eps) ** -0.5 / 2


def squared_row_norms(jacobian: Any, lengths: jax.Array) -> jax.Array:
    """The squared length of each row, for variables divided by `lengths`."""
    return matvec(jax.tree.map(jnp.square, jacobian), lengths**2)


class CondensedFactors(NamedTuple):
    """What `dense.DenseFactors` is, for large problems. Rows are g, h and then the variables."""

    hessian: Any
    jacobian: Any
    weights: jax.Array  # 0 where a row is not held
    factors: Cholesky
    nonsingular: jax.Array

    def solve(self, gradient: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The p and λ for which W p + Aᵀ λ = -gradient and A p = targets, over the held rows A."""

        def refine(_: Any, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            forces, misses = self.residuals(gradient, targets, *found)
            change = self.factors.solve(-forces - self._transposed(self.weights * misses))
            return found[0] + change, found[1] + self.weights * (misses + self._rows(change))

        return loops.fori_loop(1 + _REFINEMENTS, refine, (jnp.zeros_like(gradient), jnp.zeros_like(targets)))

    def residuals(self, gradient: jax.Array, targets: jax.Array, step: jax.Array, multipliers: jax.Array) -> Any:
        return gradient + matvec(self.hessian, step) + self._transposed(multipliers), self._rows(step) - targets

    def _rows(self, step: jax.Array) -> jax.Array:
        return jnp.concatenate([matvec(self.jacobian, step), step])

    def _transposed(self, multipliers: jax.Array) -> jax.Array:
        count = self.jacobian.shape[0]
        return matvec(self.jacobian.T, multipliers[:count]) + multipliers[count:]


def factorise(
    hessian: Any, jacobian: Any, held: jax.Array, lengths: jax.Array, size: jax.Array, gradient: Any = None
) -> CondensedFactors:
    """Factors for the `held` rows. They count as regular if refinement solves a system with arbitrary sides."""
    count, dtype = len(held) - len(lengths), lengths.dtype
    squares = jnp.concatenate([squared_row_norms(jacobian, lengths), lengths**2])
    weights = jnp.where(held, safe_divide(penalty_parameter(dtype) * size, squares), 0)
    floor = 10 * jnp.finfo(dtype).eps * size / lengths**2  # so that a flat direction gives no NaN
    found = CondensedFactors(
        hessian,
        jacobian,
        weights,
        cholesky(hessian, jacobian, weights[:count], weights[count:] + floor),
        jnp.bool(True),
    )
    sides = irregular(len(lengths)) * size / lengths, irregular(len(held)) * jnp.sqrt(squares)
    forces, misses = found.residuals(*sides, *found.solve(*sides))
    worst = jnp.maximum(
        jnp.max(jnp.abs(forces) * lengths / size),
        jnp.max(jnp.where(weights > 0, safe_divide(jnp.abs(misses), jnp.sqrt(squares)), 0)),
    )
    return found._replace(nonsingular=found.factors.definite & (worst <= _SOLVED))
