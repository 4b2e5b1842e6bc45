"""The wording of errors and warnings that several parts of the library share."""

import re
from collections.abc import Iterable


class Advice(str):
    """A message in which ``{read_sigma}`` names an argument, or for the command its flag."""

    for_command: str

    def __new__(cls, text: str) -> "Advice":
        advice = super().__new__(cls, re.sub(r"{(\w+)}", r"\1", text))
        advice.for_command = re.sub(r"{(\w+)}", lambda m: "--" + m[1].replace("_", "-"), text)
        return advice


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is none of these."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
