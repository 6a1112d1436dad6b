"""The package's subpackages, and the direction of its imports."""

import ast
import graphlib
import re

from support import ROOT

import jaxdcop as jd

PACKAGE = ROOT / "jaxdcop"
SUBPACKAGES = [
    *("_support", "compilation", "linalg", "problem", "derivatives", "results", "optimality", "change", "optimizers"),
    *("methods", "solving", "tracking", "benchmarks", "studies", "analysis", "cli"),
]
IMPORT_ORDER = ["version", *SUBPACKAGES, "responses", "__init__", "__main__"]


def imports(path):
    """Each name that is imported at run time, as the parts of its dotted path."""
    statements = ast.parse(path.read_text()).body
    for_types = [each for each in statements if isinstance(each, ast.If) and ast.unparse(each.test) == "TYPE_CHECKING"]
    for node in (node for each in statements if each not in for_types for node in ast.walk(each)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names)


def test_imports_go_one_way_and_only_the_solvers_use_jax():
    modules = {path.relative_to(ROOT).with_suffix("").parts: list(imports(path)) for path in PACKAGE.rglob("*.py")}
    for (_, owner, *_), names in modules.items():
        for name in names:
            assert name[:2] != ["jax", "_src"] and (owner, name[0]) != ("analysis", "jax"), (owner, name)
            assert name[0] != "jaxdcop" or IMPORT_ORDER.index(name[1]) <= IMPORT_ORDER.index(owner), (owner, name)
    graph = {module: {tuple(name[:n]) for name in names for n in (-1, None)} for module, names in modules.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle within a subpackage


def test_the_subpackages_are_those_of_the_architecture_page_and_of_the_tests():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(SUBPACKAGES)
    assert {path.stem for path in PACKAGE.glob("*.py")} == set(IMPORT_ORDER) - set(SUBPACKAGES)
    assert (
        re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/methods/architecture.md").read_text(), re.MULTILINE) == SUBPACKAGES
    )
    for subpackage in SUBPACKAGES:
        assert ast.get_docstring(ast.parse((PACKAGE / subpackage / "__init__.py").read_text()))
        assert list((ROOT / "tests" / subpackage).glob("test_*.py"))


def test_the_loops_know_no_particular_solver():
    for name in ("compiled_loop", "python_loop", "environments"):
        for imported in imports(PACKAGE / "solving" / f"{name}.py"):
            assert imported[1:2] != ["optimizers"] and (
                imported[1:2] != ["methods"] or imported[2] in ("step", "solver")
            )


def test_only_the_compilation_subpackage_uses_unstable_parts_of_jax():
    for path in PACKAGE.rglob("*.py"):
        unstable = re.findall(r"jax\.(?:extend|experimental|interpreters)|\.eqns\b|\.aval\b", path.read_text())
        assert path.parent.name == "compilation" or not unstable, path.name


def test_every_public_name_says_what_it_takes_and_has_an_example():
    for module in (jd, jd.optimizers, jd.responses, jd.benchmarks, jd.tracking, jd.analysis):
        for value in filter(callable, (getattr(module, name) for name in module.__all__)):
            assert ">>>" in value.__doc__ and (isinstance(value, type) or "Returns:" in value.__doc__), value
