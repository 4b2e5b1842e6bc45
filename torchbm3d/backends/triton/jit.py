"""How kernels are declared, so that only a new profile compiles anew.

Sizes are run-time arguments and exempt from specialisation. Triton would specialise on what is in
a tuple, which is why the arguments are not grouped. Data is seen as (D, H, W); an image has a
depth of one.
"""

from typing import Any

import triton


def kernel(function: Any) -> Any:
    """Constants are named in capitals; no other argument's value or alignment causes a compile."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return triton.jit(function, do_not_specialize=[name for name in names if name.islower()])
