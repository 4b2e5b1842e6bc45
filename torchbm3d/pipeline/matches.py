""":class:`FrozenMatches`: the groups that every step of one call found."""

import copy

from .. import backends
from ..backends.frozen import Groups
from ..stages.groups import Matches
from ..stages.step import Step, StepInputs
from ..tensors.geometry import Shape


class FrozenMatches:
    """What :meth:`Denoiser.match` returns, and a call takes as ``matches``.

    A pass that ``match`` did not run, such as the first step if it was given a pilot, finds its own
    groups. The fields are internal.
    """

    run = ""  # names the part of a long video that is being denoised

    def __init__(self, recording: bool = False) -> None:
        self.recording = recording  # a call then adds the groups that it does not find here
        self.shape: Shape | None = None  # (B, *spatial)
        self.passes: dict[str, Groups] = {}

    def from_frame(self, first: int) -> "FrozenMatches":
        """A view of those in one run of frames."""
        view = copy.copy(self)
        view.run = f" from frame {first}"
        return view

    def has(self, name: str) -> bool:
        """Whether it holds the groups of this pass."""
        return f"{name} of 0{self.run}" in self.passes

    def of(
        self,
        name: str,
        sample: int,
        step: Step,
        inputs: StepInputs,
        options: backends.BackendOptions,
    ) -> list[Matches]:
        """The groups of a pass for each of its shifts, or none."""
        name = f"{name} of {sample}{self.run}"
        if self.recording and name not in self.passes:
            self.passes[name] = backends.find(step, inputs, options)
        return self.passes[name].checked(step, inputs.noisy) if name in self.passes else []

    def __repr__(self) -> str:
        return f"<FrozenMatches: {len(self.passes)} passes for a batch and size of {self.shape}>"


def check_matches(matches: object, shape: Shape) -> None:
    """Refuse anything but matches for this (B, C, *spatial), in any number of channels."""
    if not isinstance(matches, FrozenMatches):
        raise TypeError(f"expected matches from model.match(x), got {type(matches).__name__}")
    shape = tuple([int(n) for n in (shape[0], *shape[2:])])
    if matches.shape is None and matches.recording:
        matches.shape = shape
    if matches.shape != shape:
        raise ValueError(
            f"these matches are for a batch and size of {matches.shape}, and x has {shape}"
        )
