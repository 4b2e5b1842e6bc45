import dataclasses

from triton.runtime import interpreter

# Outside debug mode the overflow checks report nothing, yet take half of the interpreter's time.
_builder = interpreter.interpreter_builder
_builder.options = dataclasses.replace(_builder.options, sanitize_overflow=False)
