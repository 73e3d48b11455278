"""What a user's own method depends on, so that an edit to any of it is noticed.

Stored campaigns hold a hash of these texts, so their content and their order must not change.
"""

import ast
import hashlib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np


def dependencies(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """Yield a text for each constant and each piece of the user's code that a value reaches.

    `seen` holds the objects that were already followed, by id, so that a circle of them ends.
    """
    if isinstance(value, int | float | complex | str | bytes | None):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif id(value) not in seen:
        seen[id(value)] = value  # Kept alive, so that nothing else gets its id.
        for part in _parts_of(value):
            yield from dependencies(part, seen)


def _parts_of(value: Any) -> Iterable[Any]:
    """Give what a container, an object or a piece of code is made of. A library's has no parts."""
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
    with suppress(OSError, TypeError, ValueError, SyntaxError):  # Its source cannot be read.
        if inspect.isfunction(value):
            return _parts_of_function(value)
        return _parts_of_namespace(value)
    return ()


def _parts_of_namespace(namespace: type | ModuleType) -> Iterable[Any]:
    """Give the source of a class or a module, and its members apart from Python's special ones."""
    members = [
        member
        for name, member in vars(namespace).items()
        if name == "__call__" or not name.startswith("__")
    ]
    return inspect.getsource(namespace), members


def _parts_of_function(function: FunctionType) -> Iterable[Any]:
    """Give a function's source, the globals and enclosed values that it names, and its defaults."""
    source = inspect.getsource(function)
    words = set(re.findall(r"\w+", source))
    reached = [function.__globals__.get(word) for word in sorted(words)]
    if function.__closure__:
        reached += [cell.cell_contents for cell in function.__closure__]
    # A method may keep a log in a list, which is no change to it. The file says how that began.
    unchanging = [value for value in reached if not isinstance(value, list | dict | set)]
    assignments = _top_level_assignments(function, words)
    return source, assignments, unchanging, function.__defaults__, function.__kwdefaults__


def _top_level_assignments(function: FunctionType, names: set[str]) -> list[str]:
    """List the statements at the top level of a function's file that assign to these names.

    It goes backwards through the file, and adds the names that each such statement uses.
    """
    file_lines, _ = inspect.findsource(function)
    wanted = set(names)
    assignments = []
    for statement in reversed(ast.parse("".join(file_lines)).body):
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
            mentioned = [node.id for node in ast.walk(statement) if isinstance(node, ast.Name)]
            target = mentioned[0]
            if target in wanted:
                wanted.update(mentioned)
                assignments.append(ast.unparse(statement))
    return assignments


def _is_the_users(code: Any) -> bool:
    """Say whether a function, class or module is neither a library's, nor Python's, nor ours."""
    module = code if inspect.ismodule(code) else sys.modules.get(code.__module__)
    package, _, _ = getattr(module, "__name__", "").partition(".")
    if package in sys.stdlib_module_names or package == "hybrid_recon":
        return False
    file = getattr(module, "__file__", None) or ""
    return "-packages" not in file  # site-packages or dist-packages
