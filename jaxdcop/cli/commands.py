"""The commands, their flags and their exit statuses."""

import inspect
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdcop._support.errors import InputError, one_of
from jaxdcop.cli import process
from jaxdcop.studies import hosts
from jaxdcop.studies.description import read_study
from jaxdcop.studies.devices import describe_devices, find_devices
from jaxdcop.studies.outcomes import MEASURES, Results
from jaxdcop.studies.references import find_references, stored_benchmarks
from jaxdcop.studies.runner import run
from jaxdcop.studies.storage import load
from jaxdcop.studies.user_code import MODULE_PREFIX, load_object, names_a_file
from jaxdcop.version import __version__

STUDY_KEYS = list(inspect.signature(run).parameters)  # what a study's TOML file may set

_EXIT_FAILURE = 1
_EXIT_WRONG_INPUT = 2
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as in a shell

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(text: str, default: object = False, *names: str, metavar: str | None = None) -> Any:
    """A flag whose help shows `default`, unless that is False.

    The real default of most flags is None, so that a flag that was not given leaves the TOML file's value in place.
    """
    help_text = text if default is False else f"{text}  [default: {default}]"
    return typer.Option(*names, help=help_text, show_default=False, metavar=metavar)


_Measure = Annotated[str | None, _option("That of the table over runs, such as 'recovery rate' or FILE.py:NAME.")]
_Baseline = Annotated[str | None, _option("The solver with which the table compares the others.", "the first")]


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, _option("Print the version.", False, "--version")] = False
) -> None:
    """Dynamic constrained optimization in JAX."""
    if version or context.invoked_subcommand is None:
        print(f"jaxdcop {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command("run")
def _run(
    context: typer.Context,
    study: Annotated[
        Path | None, typer.Argument(help="A TOML file. Flags override its keys.", metavar="[STUDY.toml]")
    ] = None,
    problems: Annotated[
        str | None, _option("Such as paper, dynamic_g24, g01,g06, peaks10[shift=5] or FILE.py:NAME.", "paper")
    ] = None,
    solvers: Annotated[str | None, _option("Such as hybrid,mode:carry or FILE.py:NAME.", "mode")] = None,
    runs: Annotated[int | None, _option("Independent runs.", 25)] = None,
    environments: Annotated[int | None, _option("Length of a generated schedule.", "the benchmark's, or 7")] = None,
    evaluations: Annotated[str | None, _option("Budgets of an environment, such as 500,1000.", 1000)] = None,
    seed: Annotated[int | None, _option("Seed of the solvers.", 0)] = None,
    schedule_seed: Annotated[int | None, _option("Seed of the generated schedules.", 0)] = None,
    schedule_per_run: Annotated[
        bool | None,
        _option("Generate a schedule for each run.", "shared-schedule", "--schedule-per-run/--shared-schedule"),
    ] = None,
    schedule: Annotated[
        Path | None, _option("A CSV, .npy or .npz file, a row for each environment; or a function, as FILE.py:NAME.")
    ] = None,
    announced: Annotated[
        bool | None,
        _option("Whether solvers are told when an environment ends.", "announced", "--announced/--unannounced"),
    ] = None,
    history: Annotated[int | None, _option("Points of history kept for each environment.", 10)] = None,
    references: Annotated[bool | None, _option("First search for reference optima.", False, "--references")] = None,
    measure: _Measure = None,
    baseline: _Baseline = None,
    out: Annotated[Path | None, _option("The folder to save to, or to resume.", "results")] = None,
    overwrite: Annotated[bool | None, _option("Replace the study in that folder.", False, "--overwrite")] = None,
    device: Annotated[str | None, _option("cpu or gpu.", "a GPU if there is one")] = None,
    precision: Annotated[str | None, _option("float32 or float64.", "float64")] = None,
    chunk: Annotated[int | None, _option("Runs to compute and save at a time.", "what fits")] = None,
    wide: Annotated[bool | None, _option("Vectorise over problems too.", "on a GPU", "--wide/--narrow")] = None,
    progress: Annotated[bool | None, _option("Show a progress bar.", "progress", "--progress/--no-progress")] = None,
    workers: Annotated[int | None, _option("Points of a black box to evaluate at a time.", 1)] = None,
    distributed: Annotated[
        bool, _option("Join the processes of a launcher such as Slurm.", False, "--distributed")
    ] = False,
    coordinator: Annotated[str | None, _option("Process 0's address, without a launcher.", metavar="HOST:PORT")] = None,
    processes: Annotated[int | None, _option("How many processes there are.")] = None,
    process_id: Annotated[int | None, _option("This process's index, from 0.")] = None,
    timeout: Annotated[int, _option("Seconds to wait for another process.", 300)] = 300,
) -> None:
    """Run a study. With no arguments, the paper's experiment."""
    if schedule is not None and schedule_seed is not None:
        raise InputError("give --schedule or --schedule-seed, not both")
    settings = {"out": "results"} | ({} if study is None else read_study(study, STUDY_KEYS))
    settings |= {key: value for key, value in context.params.items() if key in STUDY_KEYS and value is not None}
    process.use_all_cores()
    if distributed or (coordinator, processes, process_id) != (None, None, None):
        process.join_processes(coordinator, processes, process_id, timeout)
    devices = describe_devices(find_devices(settings.get("device")))
    process.collect_garbage_less_often()
    if hosts.is_leader():
        print(f"Devices: {devices}", flush=True)
    measure = _loaded_measure(settings.get("measure"))
    # A study stores only a measure's name, since a report never runs code that a stored file names.
    results = run(**settings | {"measure": None if callable(measure) else measure})  # type: ignore[arg-type]
    if not hosts.is_leader():
        return
    if measure is None and settings.get("baseline") is None:
        _print_summary(results)
    else:
        from jaxdcop.analysis import table  # only here, since Matplotlib and SciPy are slow to import

        print(f"\n{table(results, measure)}")
    _print_end(results, str(settings["out"]))


def _loaded_measure(measure: Any) -> Any:
    if not names_a_file(measure):
        return measure
    _, function = load_object(measure)
    if not callable(function):
        raise InputError(f"{measure} must be a function of one run's arrays, got {type(function).__name__}")
    return function


def _print_summary(results: Results) -> None:
    formats = {"mean f": "{:.6g}".format, "mean violation": "{:.3g}".format, "left out": str}
    for (solver, budget), table in results.summary().groupby(level=["solver", "evaluations"], sort=False):
        budget_text = f"{budget} evaluations an environment" if budget else "no budget"
        table = table.droplevel(["solver", "evaluations"])
        # A population solver has no test of optimality, so a success rate of 0 would say nothing of it.
        optional = [name for name in table if name.isupper() or name == "success rate"]
        by_problem = table.drop(columns=[name for name in optional if not table[name].any()])
        shares = {name: "{:.1%}".format for name in by_problem if name not in formats}
        print(f"\n{solver}, {budget_text}")
        print(by_problem.reset_index().to_string(index=False, formatters=formats | shares, col_space=10))


def _print_end(results: Results, folder: str) -> None:
    print()
    seconds = results.seconds
    if seconds["run"]:
        print(f"Compile time {seconds['compile']:.1f} s, run time {seconds['run']:.2f} s")
    else:
        print("Nothing left to run.")
    print(f"Results are in {folder}. For a report: jaxdcop report {folder}")


@app.command("report")
def _report(
    folder: Annotated[Path, typer.Argument(help="A study's folder.", metavar="DIR")],
    references: Annotated[
        bool,
        _option(
            "Search for the benchmarks' reference optima that are not known yet.",
            "references",
            "--references/--no-references",
        ),
    ] = True,
    measure: _Measure = None,
    baseline: _Baseline = None,
) -> None:
    """Write DIR/report.html, and its tables as CSV, Markdown and LaTeX in DIR/tables."""
    from jaxdcop.analysis import report  # only here, since Matplotlib and SciPy are slow to import

    process.collect_garbage_less_often()
    results = load(folder)
    measure = _loaded_measure(measure)
    if baseline is not None:
        one_of("baseline", baseline, results.solvers)
    if isinstance(measure, str):
        one_of("measure", measure, MEASURES)
    find_references(results.references, folder, stored_benchmarks(results), search=references, progress=True)
    print(f"Wrote {report(results, folder, measure=measure, baseline=baseline)} and {folder / 'tables'}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Wrong input is reported in one line. An error in the user's own code keeps its traceback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a label may be beyond the terminal's encoding
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            status = app(arguments, prog_name="jaxdcop", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            status = _EXIT_INTERRUPTED
        except typer.TyperException as error:
            return _fail(error.format_message(), _EXIT_WRONG_INPUT)
        except InputError as error:
            return _fail(str(error), _EXIT_WRONG_INPUT)
        except OSError as error:
            if _raised_by_user_code(error):
                raise
            return _fail(f"{error}. Finished chunks are kept: the same command resumes.", _EXIT_FAILURE)
    if status == _EXIT_INTERRUPTED:
        print("\nInterrupted. Finished chunks are kept: the same command resumes.", file=sys.stderr)
    return status or 0


def _raised_by_user_code(error: BaseException) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.startswith(MODULE_PREFIX) for module in modules)


def _fail(message: str, status: int) -> int:
    print("error:", " ".join(message.split("\n")), file=sys.stderr)
    return status
