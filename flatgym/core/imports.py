"""A user's own code, named as "module:attribute" in an argument or on the command line."""

import functools
import importlib
import sys
from pathlib import Path
from typing import Any

from flatgym.core.errors import FlatgymError, require


def import_named(name: str, field: str) -> Any:
    """Import the module, which runs its code, and return the attribute. Errors name `field`, the user's setting."""
    module, _, attributes = name.partition(":") if isinstance(name, str) else ("", "", "")
    is_well_formed = all(part.isidentifier() for part in (*module.split("."), *attributes.split(".")))
    require(is_well_formed, field, name, "a name like my_module:my_name, with no folder and no .py")
    if str(Path.cwd()) not in sys.path:  # an installed command does not look there by itself
        sys.path.insert(0, str(Path.cwd()))
    importlib.invalidate_caches()  # the file may have been written since the last import
    try:
        return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))
    except (Exception, SystemExit) as error:
        hint = "; leave out the .py" if module.endswith(".py") else ""
        raise FlatgymError(f"{field}: cannot load {name}: {describe_error(error)}{hint}") from error


def describe_error(error: BaseException) -> str:
    """An exception of the user's code, on one line."""
    return " ".join([f"{type(error).__name__}:", *str(error).split()]).removesuffix(":")
