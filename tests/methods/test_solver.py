"""A solver's settings."""

import jaxdcop as jd
from jaxdcop.methods.solver import ready_to_trace


class WithTheResponsesNames(jd.Optimizer):
    step: float = 7.0
    copies: int = 3


def test_a_setting_of_several_parts_is_read_and_written_in_the_first():
    solver = jd.Solver(WithTheResponsesNames()).replace(step=9.0)
    assert solver.settings["step"] == solver.optimizer.step == 9
    assert solver.response.step == jd.responses.Sensitivity().step


def test_the_default_of_the_response_leaves_the_optimizers_setting_alone():
    solver = ready_to_trace(jd.Solver(WithTheResponsesNames()))
    assert solver.optimizer.copies == 3
    assert solver.response.copies == ready_to_trace(jd.Solver("mode")).response.copies
