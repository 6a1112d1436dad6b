"""`hybrid`: multistart SQP beside a small population, for smooth problems with many local minima.

The problem is to minimise f(x) subject to g(x) ≤ 0, |h(x)| ≤ ε and bounds on the D variables. g and h have m
components in all, and c = (g, h). A *step* is one round of ask and tell. It evaluates one batch of points, of which the
first D + 1 belong to the local search and the others to differential evolution.
"Step" also means SQP's displacement p. An *environment* is the problem between two *changes* of its parameters.

| Module | Job |
|---|---|
| `optimizer` | `Hybrid`: which points a batch holds, and where their values go. Start here |
| `state` | the state of the whole solver, with its archive of local minima |
| `multistart` | random points, differential evolution, and where each local search starts |
| `local_search` | the state machine of one local search: SQP iterations, second-order checks, and its end |
| `sqp` | one SQP iteration: scaling, the quasi-Newton update, the step and its acceptance test |
| `second_order` | the Hessian, and the optimality check that uses it |
| `integers` | the search over integer variables |
| `noise` | the noise of a black box, and the step of its finite differences |
| `tuning` | every tuning constant |
"""
