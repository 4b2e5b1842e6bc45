"""From a profile of the reference packages to one of ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..models import BM3D, BM4D, Profile
from ..models.bm3d import EXACT
from . import profiles
from .profiles import BM3DProfile, BM4DProfile

# For each step, our field and the attribute that sets it in a BM3DProfile and in a BM4DProfile.
_GEOMETRY = {
    "patch_size": ("bs_{}", "bs_{}"),
    "step": ("step_{}", "step_{}"),
    "group_size": ("max_3d_size_{}", "max_stack_size_{}"),
    "search_radius": ("search_window_{}", "search_window_{}"),
}
_TRANSFORMS = {
    "patch_transform": ("transform_2d_{}_name", "transform_local_{}_name"),
    "group_transform": ("transform_3rd_dim_name", "transform_nonlocal_name"),
}
_NUMBERS = {
    "ht": {"threshold": ("lambda_thr3d", "lambda_thr"), "kaiser_beta": ("beta", "beta")},
    "wiener": {"noise_factor": ("mu2", "mu2"), "kaiser_beta": ("beta_wiener", "beta_wiener")},
}
# These steer parts of the reference that have no counterpart here.
_FIXED = {
    "groups have a fixed size": "tau_match tau_match_wiener min_3d_size_ht min_3d_size_wiener",
    "the noise's variances and their share in matching are not settings": "nf k gamma",
    "wavelets are decomposed in full": "dec_level",
    "complex input is not taken": "adjust_complex_params",
}


def resolve(profile: Any, names: Mapping[str, type], kind: type) -> Any:
    """The profile object for a name or an object, if all that it sets can be honoured."""
    if isinstance(profile, str) and profile in names:
        return names[profile]()
    shipped = _shipped(profile)
    if not isinstance(shipped, kind):
        raise TypeError(
            f"profile must be a {kind.__name__} or one of {', '.join(map(repr, names))}, "
            f"got {profile!r}"
        )
    reasons = {name: why for why, fixed in _FIXED.items() for name in fixed.split()}
    if getattr(profile, "sharpen_alpha_3d", 1) != profile.sharpen_alpha:
        reasons["sharpen_alpha_3d"] = "there is one alpha, which set_sharpen sets"
    for name, why in reasons.items():
        if hasattr(shipped, name) and _differs(profile, shipped, name):
            raise ValueError(
                f"{name}={getattr(profile, name)!r} cannot be honoured: in torchbm3d {why}; "
                f"leave it at {getattr(shipped, name)!r}"
            )
    return profile


def _shipped(profile: Any) -> Any:
    """The profile before the user changed it. By name, so that the reference's own will do too."""
    kinds = (getattr(profiles, kind.__name__, None) for kind in type(profile).__mro__)
    return next((kind() for kind in kinds if kind and "Profile" in kind.__name__), None)


def _differs(a: Any, b: Any, name: str) -> bool:
    return not np.array_equal(getattr(a, name), getattr(b, name))


def changes(profile: Any) -> str:
    """What a profile sets, for a message."""
    usual = _usual(profile)
    names = (n for n in dir(usual) if n[0] != "_" and not callable(getattr(usual, n)))
    return ", ".join(f"{n}={getattr(profile, n)!r}" for n in names if _differs(profile, usual, n))


def _usual(profile: Any) -> Any:
    return BM4DProfile() if isinstance(_shipped(profile), BM4DProfile) else BM3DProfile()


def translate(profile: Any, ndim: int, exact: bool) -> Profile:
    """What is left as "np" has it keeps our default, which is tuned to the same accuracy."""
    ours, usual = (BM3D if ndim == 2 else BM4D).profiles["default"], _usual(profile)
    ours = ours.replace(**EXACT) if exact else ours
    volume, steps = isinstance(usual, BM4DProfile), {}
    for step, suffix in (("first", "ht"), ("second", "wiener")):
        table = _GEOMETRY | _TRANSFORMS | _NUMBERS[suffix]
        names = {field: pair[volume].format(suffix) for field, pair in table.items()}
        given = {field for field, name in names.items() if _differs(profile, usual, name)}
        literal = bool(given & _GEOMETRY.keys())  # its parts depend on each other
        fields = {
            field: _plain(getattr(profile, name), ndim)
            for field, name in names.items()
            if field in given or (literal and field in _GEOMETRY)
        }
        if literal:
            fields["even_window"] = not volume and fields["search_radius"] % 2 == 0
        if literal and not volume:
            fields["search_radius"] //= 2
        for field in given & _TRANSFORMS.keys():
            fields[field] = {"fft": "dft"}.get(fields[field], fields[field])
            if fields[field] == "dst" and not _differs(profile, _shipped(profile), names[field]):
                fields[field] = "dct"
        steps[step] = fields
    return ours.replace(**steps)


def refiltering(profile: Any, first: bool) -> Any:
    """A stage's threshold or noise factor when it runs again on the residual. None if unset."""
    name = "lambda_thr3d_re" if hasattr(profile, "lambda_thr3d_re") else "lambda_thr_re"
    return _plain(getattr(profile, name if first else "mu2_re"), 1)


def _plain(value: Any, ndim: int) -> Any:
    """Hashable, and for the axes that the data has."""
    value = np.asarray(value).tolist()
    return tuple(value[:ndim]) if isinstance(value, list) else value
