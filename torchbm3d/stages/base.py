"""The base class of the stages."""

from torch import Tensor, nn

from ..migration.modules import restore
from ..tensors.precision import Constant


class Stage(nn.Module):
    """A module that is printed, and can be built again, from the arguments named in settings."""

    settings: tuple[str, ...] = ()
    weight_names: tuple[str, ...] = ()  # what it learns, beyond its settings
    __setstate__ = restore

    def extra_repr(self) -> str:
        values = ((name, getattr(self, name)) for name in self.settings)
        return ", ".join(
            f"{name}={value.tolist() if isinstance(value, Tensor) else value!r}"
            for name, value in values
            if value is not None and not isinstance(value, nn.Module)
        )

    def __repr__(self) -> str:
        if all(isinstance(child, Constant) for child in self.children()):
            return f"{type(self).__name__}({self.extra_repr()})"
        return str(super().__repr__())


def held_tensors(module: nn.Module) -> list[Tensor]:
    """All that a module and its parts hold, also in a DataParallel replica, which lists none."""
    stages = [part for part in module.modules() if isinstance(part, Stage)]
    named = [getattr(s, name) for s in stages for name in (*s.settings, *s.weight_names)]
    return [*module.parameters(), *module.buffers(), *[x for x in named if isinstance(x, Tensor)]]
