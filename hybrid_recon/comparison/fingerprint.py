"""What a user's own method depends on, so that an edit to any of it is noticed."""

import ast
import hashlib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np


def dependencies(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """The constants and the user's own code that a method reaches, as far as they can be seen."""
    if isinstance(value, int | float | complex | str | bytes | None):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif id(value) not in seen:
        seen[id(value)] = value  # Kept alive, so that nothing else gets its id.
        for part in _parts_of(value):
            yield from dependencies(part, seen)


def _parts_of(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    is_code = inspect.isfunction(value) or inspect.isclass(value) or inspect.ismodule(value)
    if not _is_the_users(value if is_code else type(value)):
        return ()
    if not is_code:
        return type(value), getattr(value, "__dict__", None)
    with suppress(OSError, TypeError, ValueError, SyntaxError):
        source = inspect.getsource(value)
        own = [one for name, one in vars(value).items() if name == "__call__" or name[:2] != "__"]
        if not inspect.isfunction(value):
            return source, own
        named = [value.__globals__.get(name) for name in sorted(set(re.findall(r"\w+", source)))]
        reached = [*named, *(cell.cell_contents for cell in value.__closure__ or ())]
        # A method may keep a log in a list, which is no change to it. The file says how it began.
        fixed = [one for one in reached if not isinstance(one, list | dict | set)]
        return source, _assignments(value), fixed, value.__defaults__, value.__kwdefaults__
    return ()


def _assignments(function: Any) -> list[str]:
    """Those at the top level of its file, for the names that it uses."""
    used, found = set(re.findall(r"\w+", inspect.getsource(function))), []
    for statement in reversed(ast.parse("".join(inspect.findsource(function)[0])).body):
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
            names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
            if names[0].id in used:
                used.update(node.id for node in names)
                found.append(ast.unparse(statement))
    return found


def _is_the_users(code: Any) -> bool:
    """Neither an installed library's, nor Python's, nor ours."""
    module = code if inspect.ismodule(code) else sys.modules.get(code.__module__)
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None) or ""
    is_library = name.partition(".")[0] in (*sys.stdlib_module_names, "hybrid_recon")
    return not is_library and "-packages" not in file
