"""`hybrid`: multistart SQP beside a small population, for smooth problems with many local minima.

The problem is to minimise f(x) subject to g(x) ≤ 0, |h(x)| ≤ ε and bounds on the D variables. g and h have m
components in all, and c = (g, h). A *step* is one round of ask and tell. It evaluates one batch of points, of which the
first D + 1 belong to the local search and the others to differential evolution.
"Step" also means SQP's displacement p. An *environment* is the problem between two *changes* of its parameters.
The *engine* is the caller, which evaluates the batches.


| Module | Job |
|---|---|
| `optimizer` | `Hybrid`: which points a batch holds, and where their values go |
| `state` | the state of the whole solver |
| `multistart` | where a local search starts, and when it is interrupted |
| `local_search` | the state machine of one local search: SQP iterations and second-order checks |
| `termination` | when a local search ends, and with which status |
| `sqp_state`, `sqp_step`, `sqp_acceptance` | SQP: its state and merit function, step computation, acceptance test |
| `bfgs`, `scaling` | the quasi-Newton update, and the variable scaling |
| `second_order` | the Hessian, and the optimality check that uses it |
| `minima` | the archive of local minima |
| `neighbours` | the search over the integer variables |
| `sampling`, `integer_repair` | random starts and differential evolution; rounding that keeps the equalities |
| `tuning` | every tuning constant |
| `stored_names` | the names under which a `Tracker` saves the state |
"""
