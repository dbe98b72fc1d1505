"""No function uses a name that its module lacks. Ruff and mypy cannot check this, as they misread jaxtyping's axes."""

import builtins
import importlib
import pkgutil
import symtable
from pathlib import Path

import termjax


def globals_used(scope):
    own = {one.get_name() for one in scope.get_symbols() if one.is_global() and one.is_referenced()}
    return own.union(*map(globals_used, scope.get_children()))


def test_every_global_name_exists():
    missing = {}
    for found in pkgutil.walk_packages(termjax.__path__, "termjax."):
        if found.name != "termjax.__main__":
            module = importlib.import_module(found.name)
            top = symtable.symtable(Path(module.__file__).read_text(encoding="utf-8"), found.name, "exec")
            defined = {one.get_name() for one in top.get_symbols() if one.is_assigned() or one.is_imported()}
            missing[found.name] = globals_used(top) - defined - {*vars(module), *vars(builtins)}
    assert len(missing) > 100
    assert {name: names for name, names in missing.items() if names} == {}
