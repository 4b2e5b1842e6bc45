"""The calls of the reference packages ``bm3d`` and ``bm4d``, on torchbm3d.

``from torchbm3d.compat import bm3d`` replaces ``import bm3d``. It replaces ``from bm3d import
bm3d`` too, since calling either module calls the function of its name.
"""

import sys
import types
from typing import Any

from . import bm3d, bm4d, profiles

__all__ = ["bm3d", "bm4d", "install"]


class _Package(types.ModuleType):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return getattr(self, self.__name__.rpartition(".")[2])(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:  # for a pool of processes
        return __getattr__, (self.__name__.rpartition(".")[2],)


bm3d.__class__ = bm4d.__class__ = _Package


def __getattr__(name: str) -> Any:
    """All that the two packages offer can be imported from here."""
    for package in (bm3d, bm4d):
        if name in package.__all__:
            return globals().get(name) or getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def install() -> None:
    """Make ``import bm3d`` and ``import bm4d`` give these modules, for the rest of this process.

    Call it before you import a library that uses them, such as scico. It raises if the reference
    packages are imported already, since whoever imported them would keep them.
    """
    names: dict[str, Any] = {"bm3d": bm3d, "bm4d": bm4d, "bm4d.bm4d_ctypes": bm4d.bm4d_ctypes}
    names |= {"bm3d.profiles": profiles, "bm4d.profiles": profiles}
    for name, module in names.items():
        if sys.modules.get(name) not in (None, module):
            raise RuntimeError(f"another {name} is imported already; call install() before that")
    sys.modules.update(names)
