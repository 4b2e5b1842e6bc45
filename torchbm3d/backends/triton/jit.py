"""How kernels are declared, so that only a new profile compiles anew.

Sizes are run-time arguments and exempt from specialisation. Triton would specialise on what is in
a tuple, which is why the arguments are not grouped. Data is seen as (D, H, W); an image has a
depth of one.
"""

from dataclasses import dataclass
from typing import Any

import triton
import triton.language as tl


def kernel(function: Any) -> Any:
    """Constants are named in capitals; no other argument's value or alignment causes a compile."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return triton.jit(function, do_not_specialize=[name for name in names if name.islower()])


@dataclass(frozen=True)
class Table:
    """Nested tuples as a kernel's constant. Before 3.8, Triton cannot index plain ones."""

    items: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Any:
        item = self.items[index]
        if triton.knobs.runtime.interpret:
            return item
        return tl.constexpr(Table(item) if isinstance(item, tuple) else item)
