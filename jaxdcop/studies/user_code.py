"""Loading a problem or a solver named as `FILE.py:NAME`."""

import builtins
import contextlib
import functools
import importlib.util
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxdcop._support.errors import InputError, unknown_name

MODULE_PREFIX = "jaxdcop_user_"  # of the module names under which the user's files run
_REFERENCE = re.compile(r"(?P<file>.+\.py)(:(?P<name>.*))?", re.IGNORECASE)


def names_a_file(text: object) -> bool:
    """Whether this has the form `FILE.py` or `FILE.py:NAME`."""
    return isinstance(text, str) and _REFERENCE.fullmatch(text) is not None


def load_object(reference: str) -> tuple[str, object]:
    """The NAME of `FILE.py:NAME`, and its object. Errors in the file itself pass through with their traceback."""
    file, _, name = reference.rpartition(":")
    if not names_a_file(file) or not name:
        raise InputError(f"{reference}: say which object of the file to use, as FILE.py:NAME")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"{file}: no such file")
    module = _run_file(path, path.read_bytes())
    if not hasattr(module, name):
        public_names = [defined for defined in vars(module) if not defined.startswith("_")]
        raise unknown_name(f"name in {file}", name, public_names)
    return name, getattr(module, name)


def forget_files() -> None:
    """Each study reads its files afresh: what they read or import may have changed, and so may the precision."""
    _run_file.cache_clear()


class _SiblingModules:
    """The modules in the folder of one user file, isolated from any other modules of the same names.

    Two files in different folders may each import a `helpers.py` of their own. So these modules are in `sys.modules`
    only within `importable`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.modules: dict[str, ModuleType] = {}  # those imported so far
        candidates = {path.stem for path in folder.glob("*.py")} | {path.name for path in folder.glob("*/")}
        self.names = {name for name in candidates if name.isidentifier() and self._should_isolate(name)}

    def _should_isolate(self, name: str) -> bool:
        """False for an installed package, which must not be loaded twice."""
        loaded_from = str(getattr(sys.modules.get(name), "__file__", None) or "")
        is_installed = name in sys.stdlib_module_names or name in ("jaxdcop", "__main__") or "-packages" in loaded_from
        has_source_here = (self.folder / f"{name}.py").exists() or (self.folder / name / "__init__.py").exists()
        return not is_installed and (has_source_here or not loaded_from)

    def _is_sibling(self, module_name: str) -> bool:
        return module_name.partition(".")[0] in self.names

    def _pop_from_sys_modules(self) -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if self._is_sibling(name)}

    @contextlib.contextmanager
    def importable(self) -> Iterator[None]:
        shadowed = self._pop_from_sys_modules()
        dont_write_bytecode = sys.dont_write_bytecode
        sys.modules.update(self.modules)
        sys.path.insert(0, str(self.folder))
        sys.dont_write_bytecode = True  # bytecode would hide an edit made within the same second
        importlib.invalidate_caches()
        try:
            yield
        finally:
            self.modules = self._pop_from_sys_modules()
            sys.dont_write_bytecode = dont_write_bytecode
            sys.path.remove(str(self.folder))
            sys.modules.update(shadowed)

    def import_(self, name: str, *arguments: Any, **options: Any) -> ModuleType:
        """The file's `__import__`. It serves an import inside a function, which runs after the file has been loaded."""
        needs_isolation = self._is_sibling(name) and sys.path[0] != str(self.folder)
        with self.importable() if needs_isolation else contextlib.nullcontext():
            return builtins.__import__(name, *arguments, **options)


@functools.cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    """Execute the file as a module. The cache lets one study take several objects from one execution."""
    spec = importlib.util.spec_from_file_location(f"{MODULE_PREFIX}{zlib.crc32(bytes(path)):x}", path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    siblings = _SiblingModules(path.parent)
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": siblings.import_}
    with siblings.importable():
        exec(compile(source, path, "exec"), vars(module))
    return module
