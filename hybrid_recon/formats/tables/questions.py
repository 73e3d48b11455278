"""What a file leaves open, gathered into one error with a command that settles it all."""

import shlex
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from hybrid_recon.errors import InputError
from hybrid_recon.formats.options import ReadOptions

Value = TypeVar("Value")
_MOST_QUESTIONS = 14
_ADDED_TO = ("units", "columns")  # options that take a list, which an answer extends


class Question(InputError):
    """Something that only an option can settle.

    `trial` is an answer with which reading can go on, to find the next question. No result
    is ever made from it, and it is never suggested: a wrong guess would give a wrong loss.
    `shown` stands in the command for what only the owner can know, and is no valid answer.
    """

    def __init__(self, cause: object, option: str = "", trial: Any = None, shown: str = "") -> None:
        super().__init__(str(cause))
        self.option, self.trial, self.shown = option, trial, shown


def asking_once(read: Callable[[ReadOptions], Value], path: Path, options: ReadOptions) -> Value:
    """What `read` gives, unless it has questions. Then one error names them all."""
    causes: list[str] = []
    shown = {item.name: getattr(options, item.name) for item in fields(options)}
    for _ in range(_MOST_QUESTIONS):
        try:
            result = read(options)
        except Question as question:
            if str(question) in causes:
                break
            causes.append(str(question))
            name = question.option
            shown[name] = _answered(name, shown[name], question.shown)
            options = replace(
                options, **{name: _answered(name, getattr(options, name), question.trial)}
            )
        except InputError:
            if not causes:
                raise
            break  # It may follow from a trial answer.
        else:
            if not causes:
                return result
            break
    numbered = (
        causes if len(causes) == 1 else [f"({n}) {cause}" for n, cause in enumerate(causes, 1)]
    )
    raise InputError(
        f"{'. '.join(numbered)}. Fill in the capitals, and try: {_command(path, shown)}"
    )


def _answered(option: str, before: Any, answer: Any) -> Any:
    if not before or option not in _ADDED_TO:
        return answer
    return before if answer in before.split(",") else f"{before},{answer}"


def _command(path: Path, options: dict[str, Any]) -> str:
    words = ["hybrid-recon", "flow", str(path)]
    for name, value in options.items():
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
        if text not in (None, ""):
            words += [f"--{name.replace('_', '-')}", str(text)]
    return shlex.join(words)
