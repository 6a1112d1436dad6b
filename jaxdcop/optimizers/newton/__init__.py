"""`Newton`: a primal-dual interior-point method for smooth problems, which finds a local minimum.

The barrier problem
-------------------
Write the inequalities and the bounds as c(x) = (g(x), lower − x, x − upper) ≤ 0. With slacks s > 0 and a barrier
parameter μ > 0, which falls towards 0, the method solves

    minimise  f(x) − μ Σ log sᵢ    subject to    c(x) + s = 0,  h(x) = 0.

The primal-dual Newton system
-----------------------------
Let z > 0 be the multipliers of c (the "duals") and y those of h, and let L = f + zᵀc + yᵀh be the Lagrangian. With
W = ∇²L, the Jacobians A of c and E of h, S = diag(s) and Z = diag(z), Newton's step on the KKT conditions solves

    W Δx + Aᵀ Δz + Eᵀ Δy = −∇L
    A Δx + Δs            = −(c + s)
    E Δx                 = −h
    Z Δs + S Δz          = t − S z.

The target t of the products sᵢzᵢ is μ, with a correction for their curvature.

Its condensed form
------------------
Let D = S⁻¹Z. Relax the third equation to E Δx − P⁻¹ Δy = −h, for a large diagonal penalty parameter P. Then

    (W + Aᵀ D A + Eᵀ P E + δ M) Δx = −(∇L + Aᵀ D (c + t/z) + Eᵀ P h)
    Δz = D (A Δx + c + t/z)
    Δy = P (E Δx + h)
    Δs = t/z − s − Z⁻¹S Δz.

The rows of g are relaxed like those of h, so for them D = (Z⁻¹S + P⁻¹)⁻¹, with penalty parameters of their own.
M is a diagonal scaling. The regularisation δ ≥ 0 is raised until the matrix has a Cholesky factor.

The phases
----------
1. The main iteration takes exact derivatives (`optimizer.py`), and factorises the condensed system (`direction.py`).
   It solves that once to choose μ and t, and again for the direction (`barrier.py`). It backtracks until the barrier
   function or the infeasibility falls, and decides which phase comes next (`step.py`).
2. Feasibility restoration starts when the main iteration stalls at an infeasible point. It takes the same kind of
   step on a smoothed constraint violation. It returns to the main iteration once the violation has
   fallen enough, or ends the search at a local minimum of the violation.
3. The optimality check tests the second-order sufficient conditions, when the main iteration has
   converged or has stalled at a feasible point. If it fails, the main iteration resumes with a smaller μ.

If a phase ends at a saddle, a maximum or an inflection, it starts again from a point nearby.

Sources, and departures from them
---------------------------------
The framework is that of Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm
for large-scale nonlinear programming", Mathematical Programming, 2006. μ and t follow Mehrotra, "On the implementation
of a primal-dual interior point method", SIAM Journal on Optimization, 1992. Here:

- A funnel, which is one shrinking bound on the infeasibility, takes the place of the filter.
- There is no second-order correction of the constraints, and no switching condition: either test accepts a step.
- The penalty parameter P and iterative refinement let Cholesky's method replace an indefinite factorisation, and make
  linearly dependent equalities harmless.
- Variables, constraints and the objective are scaled by the problem's own derivatives, anew at each iterate.
- The search stops when the optimality certificate holds, and not on a small KKT residual.
- After a change it starts from the last point and multipliers, so its first step is the KKT system's prediction.

The constants are in `tuning.py`.
"""
