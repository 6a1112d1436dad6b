"""fatrop, the Riccati-based interior-point solver that comes with CasADi, on the control models of `families`."""

from typing import Any

import casadi
import numpy as np
from families import Family

# It cannot start from the last multipliers.
# Of the first barrier parameters 1e-1 to 1e-7, this one is about the fastest.
_FIRST_BARRIER = 1e-5


class Fatrop:
    """Its variables and constraints go stage by stage, and the initial state is a variable too."""

    def __init__(self, family: Family) -> None:
        stages = family.stages
        assert stages is not None
        horizon, width = stages.horizon, stages.states + len(stages.input_limits)
        p = casadi.SX.sym("p", family.schedule.shape[1])
        x = casadi.SX.sym("x", horizon * width + stages.states)
        entries = casadi.vertsplit(x)
        states = [entries[k * width :][: stages.states] for k in range(horizon + 1)]
        inputs = [entries[k * width + stages.states : (k + 1) * width] for k in range(horizon)]

        equalities_and_others = []
        for k, state in enumerate(states):
            if k < horizon:
                predicted = stages.dynamics(state, inputs[k])
                equalities_and_others += [(a - b, True) for a, b in zip(states[k + 1], predicted, strict=True)]
            if k == 0:
                equalities_and_others += [(each - p[index], True) for index, each in enumerate(state)]
            else:
                equalities_and_others.append((stages.path(state, p), False))
        constraints, is_equality = zip(*equalities_and_others, strict=True)
        program = {"x": x, "p": p, "f": sum(map(stages.cost, states[1:], inputs)), "g": casadi.vertcat(*constraints)}
        options = {"structure_detection": "auto", "equality": list(is_equality), "print_time": False}
        options["fatrop"] = {"print_level": 0, "mu_init": _FIRST_BARRIER}
        solver = casadi.nlpsol("solver", "fatrop", program, options)

        limit = np.resize([np.inf] * stages.states + stages.input_limits, x.numel())
        start, params = casadi.MX.sym("start", x.numel()), casadi.MX.sym("params", p.numel())
        answer = solver(x0=start, p=params, lbx=-limit, ubx=limit, lbg=np.where(is_equality, 0, -np.inf), ubg=0)
        one_solve = casadi.Function("one_solve", [start, params], [answer["x"], answer["f"]])
        self._start, _ = one_solve(0, family.schedule[0])
        self._later = casadi.DM(family.schedule[1:].T)
        self._all_solves = one_solve.mapaccum(len(family.schedule) - 1)

    def follow(self) -> Any:
        """f in each changed environment, from one call that starts each solve at the last solution."""
        return self._all_solves(self._start, self._later)[1].full().ravel()
