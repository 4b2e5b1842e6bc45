"""Messages that name arguments to the library's users, and flags to the command's."""

import re


class Advice(str):
    """The text of an error or a warning, in which an argument is written as ``{read_sigma}``."""

    for_command: str

    def __new__(cls, text: str) -> "Advice":
        advice = super().__new__(cls, re.sub(r"{(\w+)}", r"\1", text))
        advice.for_command = re.sub(r"{(\w+)}", lambda m: "--" + m[1].replace("_", "-"), text)
        return advice
