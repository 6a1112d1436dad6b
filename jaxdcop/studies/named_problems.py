"""The built-in problems by their names in a study, such as `g06`, `g24_4` or `peaks10[shift=5]`."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from jaxdcop._support.errors import InputError, checked_integer, unknown_name
from jaxdcop._support.files import JsonObject
from jaxdcop._support.settings import split_settings
from jaxdcop._support.trees import PyTree
from jaxdcop.benchmarks import cec2006, dynamic_g24, g24, gmpb, moving_hyperplane, moving_peaks, random_schedule
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS, PAPER_PROBLEMS
from jaxdcop.problem.problem import Problem

SEED_STRIDE = 2**32  # between the seeds of two runs, so that no run meets the schedule of a smaller `schedule_seed`
G24_PROBLEMS = tuple(f"g24_{name}" for name in g24.NAMES)
_SUITES = {"paper": PAPER_PROBLEMS, "all": ALL_PROBLEMS, "dynamic_g24": G24_PROBLEMS}


class Generation(NamedTuple):
    """What a study says of the schedules that it generates."""

    environments: int | None  # None for each benchmark's default
    seed: int
    changes: Mapping[str, object]  # options of `random_schedule`
    per_run: bool


class Generator(NamedTuple):
    """A benchmark's function with its settings."""

    function: Callable[..., PyTree]  # gives a schedule, or a benchmark that has one
    settings: JsonObject

    @property
    def is_random(self) -> bool:
        return "seed" in self.settings

    def __call__(self, run: int) -> PyTree:
        if not self.is_random:
            return self.function(**self.settings)
        seed = checked_integer("seed", self.settings["seed"], 0) + run * SEED_STRIDE
        return self.function(**self.settings | {"seed": seed})


def members_of(text: str) -> list[str]:
    """The problems of a suite, each with the suite's settings. Any other name stands for itself."""
    name, bracket, settings = text.partition("[")
    suite = _SUITES.get(name.strip().lower())
    return [text] if suite is None else [member + bracket + settings for member in suite]


def right_hand_sides(problem: Problem, generation: Generation, settings: JsonObject | None = None) -> Generator:
    """The schedules of a CEC2006 problem."""
    settings = {**generation.changes, **(settings or {})}
    return _generator(str(problem.name), partial(random_schedule, problem), generation, settings)


def named_problem(text: str, generation: Generation) -> tuple[Problem, Generator, int | None]:
    """The problem, the source of its schedules, and any budget that it prescribes."""
    name, settings = split_settings(text)
    name = name.lower()
    if name in ALL_PROBLEMS:
        return cec2006(name), right_hand_sides(cec2006(name), generation, settings), None
    function: Callable[..., PyTree]
    if match := re.fullmatch(r"peaks(\d+)", name):
        function = partial(moving_peaks, int(match[1]))
    elif match := re.fullmatch(r"gmpb(\d+)", name):
        function = partial(gmpb, int(match[1]))
    elif name in G24_PROBLEMS:
        function = partial(dynamic_g24, name.removeprefix("g24_"))
    elif name == "hyperplane":
        function = moving_hyperplane
    else:
        others = ("peaks10", "gmpb1", "hyperplane", "FILE.py:NAME")
        raise unknown_name("problem", name, [*_SUITES, *ALL_PROBLEMS, *G24_PROBLEMS, *others])
    generator = _generator(name, function, generation, settings)
    try:
        benchmark = generator.function(**generator.settings | {"environments": 1})
    except InputError as error:
        raise type(error)(f"problem {text}: {error}") from None
    return benchmark.problem, generator, getattr(benchmark, "evaluations", None)


def _generator(name: str, function: Callable[..., PyTree], generation: Generation, settings: JsonObject) -> Generator:
    arguments = inspect.signature(function).parameters
    for setting in settings:
        if setting not in arguments:
            raise unknown_name(f"setting of {name}", setting, arguments)
    of_study = {"environments": generation.environments, "seed": generation.seed}
    of_study = {setting: value for setting, value in of_study.items() if setting in arguments and value is not None}
    return Generator(function, of_study | settings)
