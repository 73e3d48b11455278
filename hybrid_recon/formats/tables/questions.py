"""What a file leaves open, gathered into one error with a command that settles it all."""

import re
import shlex
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.options import ReadOptions

Value = TypeVar("Value")
_MOST_QUESTIONS = 14
_LIST_OPTIONS = ("units", "columns")  # An answer extends these, and replaces any other option.


class Question(InputError):
    """Something that only an option can settle.

    `trial` is an answer with which reading can go on, to find the next question. No result
    is ever made from it, and it is never suggested: a wrong guess would give a wrong loss.
    `shown` stands in the command for what only the owner can know, and is no valid answer.
    """

    def __init__(self, cause: object, option: str = "", trial: Any = None, shown: str = "") -> None:
        super().__init__(str(cause))
        self.option = option
        self.trial = trial
        self.shown = shown


def as_option_text(header: str) -> str:
    """Spell a header so that it can stand in --columns, which ignores its punctuation."""
    return re.sub(r'[,="\s]+', " ", header).strip()


def asking_once(read: Callable[[ReadOptions], Value], path: Path, options: ReadOptions) -> Value:
    """Return what `read` gives. If it has questions, raise one error that names them all."""
    try:
        return read(options)
    except Question as first:
        questions = _all_questions(first, read, options)
    causes = [str(question) for question in questions]
    if len(causes) > 1:
        causes = [f"({number}) {cause}" for number, cause in enumerate(causes, start=1)]
    command = _command(path, options, questions)
    raise InputError(f"{'. '.join(causes)}. Fill in the capitals, and try: {command}")


def _all_questions(
    first: Question, read: Callable[[ReadOptions], Any], options: ReadOptions
) -> list[Question]:
    """Read again and again, with a trial answer to each question, until no new one comes."""
    questions = [first]
    while len(questions) < _MOST_QUESTIONS:
        last = questions[-1]
        answer = _answered(last.option, getattr(options, last.option), last.trial)
        options = replace(options, **{last.option: answer})
        try:
            read(options)
        except Question as question:
            if str(question) not in map(str, questions):
                questions.append(question)
                continue
        except InputError:
            pass  # It may follow from a trial answer, so it is not reported.
        break
    return questions


def _answered(option: str, before: Any, answer: Any) -> Any:
    """Return an option's value once it includes an answer."""
    if not before or option not in _LIST_OPTIONS:
        return answer
    return before if answer in before.split(",") else f"{before},{answer}"


def _command(path: Path, options: ReadOptions, questions: list[Question]) -> str:
    """Write the command with the user's options, and capitals in place of each answer."""
    values = {item.name: getattr(options, item.name) for item in fields(options)}
    for question in questions:
        name = question.option
        values[name] = _answered(name, values[name], question.shown)
    words = ["hybrid-recon", "flow", str(path)]
    for name, value in values.items():
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
        if text not in (None, ""):
            words += [f"--{name.replace('_', '-')}", str(text)]
    return shlex.join(words)
