"""A recognised stage or step as text, which is how a traced or exported program holds it.

The text names classes and their arguments, so it means the same in every process.
"""

import functools
import json
from typing import Any

from torch import Tensor

from ..stages.base import Stage
from ..stages.stack import StackStep, StackWavelet
from ..stages.step import Step
from ..tensors.precision import Constant, unpack
from ..tensors.private_torch import constant_when_compiled, outside_modes
from ..tensors.tracing import static
from .specs import GROUPS, MATCHERS

_KINDS: Any = {
    k.__name__: k for k in (Step, StackStep, StackWavelet, *sum(GROUPS.values(), MATCHERS))
}


def describe(stage: Stage) -> tuple[str, list[Tensor]]:
    """The text, and the parameters and buffers that it refers to."""
    tensors: list[Tensor] = []
    return _as_text(_node(stage, tensors)), tensors


def _node(value: Any, tensors: list[Tensor]) -> tuple[str, Any]:
    if isinstance(value, Tensor):
        tensors.append(value)
        return "tensor", len(tensors) - 1
    if isinstance(value, Constant):
        return "array", value.packed
    if not isinstance(value, Stage):
        return "value", static(value)
    names = value.settings + value.weight_names
    return type(value).__name__, tuple([(n, *_node(getattr(value, n), tensors)) for n in names])


@constant_when_compiled
def _as_text(node: tuple[str, Any]) -> str:
    return json.dumps(node, default=lambda x: x.hex() if isinstance(x, bytes) else x.item())


def build(text: str, *tensors: Tensor) -> Any:
    """The stage that :func:`describe` was given. It holds these very tensors."""

    def part(kind: str, content: Any) -> Any:
        if kind in ("value", "tensor"):
            return content if kind == "value" else tensors[content]
        if kind == "array":
            return unpack(bytes.fromhex(content[0]), *content[1:])
        fields = {name: part(*rest) for name, *rest in content}
        stage = _KINDS[kind](**{name: fields[name] for name in _KINDS[kind].settings})
        for name in stage.weight_names:
            delattr(stage, name)  # which lets a plain tensor stand for the parameter
            setattr(stage, name, fields[name])
        return stage

    with outside_modes():
        return part(*json.loads(text))


rebuild = functools.lru_cache(32)(build)
