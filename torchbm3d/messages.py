"""The wording of errors and warnings that several parts of the library share."""

import re
from collections.abc import Iterable


class NoiseWarning(UserWarning):
    """Fine detail could be content or noise, so only the white noise beneath it is removed."""


class Advice(str):
    """A message in which ``{gain|--gain}`` gives the library's wording, and the command's."""

    for_command: str

    def __new__(cls, text: str) -> "Advice":
        either = re.compile(r"{(.*?)\|(.*?)}")
        advice = super().__new__(cls, either.sub(r"\1", text))
        advice.for_command = either.sub(r"\2", text)
        return advice


def for_command(message: object) -> str:
    """An error or a warning as one line, in the command's wording if it has one."""
    first = next(iter(getattr(message, "args", ())), None)
    return " ".join((first.for_command if isinstance(first, Advice) else str(message)).split())


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is none of these."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
