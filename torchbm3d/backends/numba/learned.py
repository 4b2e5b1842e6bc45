""":class:`LearnedShrink` for one group of sixteen 8×8 patches. Lanes run along the group."""

import numpy as np
from torch import Tensor

from ...stages.learned import ATOMS, CENTRE, HIDDEN, KNEE, WEIGHTS, haar_bands
from .simd import (
    Block,
    Form,
    deinterleave,
    fill,
    fma,
    interleave,
    load,
    magnitude,
    mix,
    spread,
    store,
    total,
    where_less,
)
from .target import VECTOR_BYTES
from .translation import Constants, Pointer, inline

SIDE, MEMBERS = 8, 16
PIXELS = SIDE * SIDE
GROUP = PIXELS * MEMBERS
FEATURES = 2 * PIXELS + ATOMS


def constants(itemsize: int) -> dict[str, object]:
    """What :func:`shrink_learned` reads from ``c``."""
    units = 16 if VECTOR_BYTES == 64 else 4  # as many sums as stay in registers
    return {
        "units": units,
        "unit_rows": Form(units, MEMBERS, itemsize),
        "member_row": Form(1, MEMBERS, itemsize),
        "member_rows": Form(SIDE, MEMBERS, itemsize),
    }


def pack(tables: dict[str, Tensor], dtype: np.dtype) -> np.ndarray:
    """The parameters in the order that they are read, with coefficients as [X][A]."""
    p = {name: tables[name].double().numpy(force=True) for name in WEIGHTS}
    pixel, band = np.arange(PIXELS).reshape(SIDE, SIDE).T.ravel(), haar_bands(MEMBERS)
    feature = np.concatenate([pixel, PIXELS + pixel, np.arange(2 * PIXELS, FEATURES)])
    layers = [
        (p["atoms"][pixel], 0),
        (p["encode"][feature], p["bias"][band]),
        (p["relate"], p["bias"][-1]),
        (p["decode"][:, feature], 0),
        (p["atoms"][pixel].T, 0),
    ]
    parts = [t for m, bias in layers for t in (m, np.broadcast_to(bias, (MEMBERS, m.shape[1])).T)]
    parts.append(p["base"][:, band][..., pixel].swapaxes(1, 2))
    return np.concatenate([part.ravel() for part in parts], dtype=dtype)


@inline
def shrink_learned(
    c: Constants,
    spectrum: Pointer,
    guide: Pointer,
    sigma: Pointer,
    scale: float,
    weights: Pointer,
    spare: Pointer,
) -> float:
    """Transform across the patch, shrink and invert, in place. Returns the noise that is kept."""
    features, change = spare, spare + FEATURES * MEMBERS
    projections = change + GROUP
    first = projections + ATOMS * MEMBERS
    second = first + 2 * HIDDEN * MEMBERS
    dc = 0.0
    for image in range(2):
        values = spectrum if image else guide
        for at in range(0, MEMBERS * SIDE, c.lanes):
            slab = mix(load(values + at, c.slab, MEMBERS * SIDE), c.data.patch_forward)
            noise = load(sigma + at, c.slab, MEMBERS * SIDE) * scale
            store(values + at, slab / noise, MEMBERS * SIDE)
        dc, values[0] = values[0], 0
        for at in range(0, GROUP, SIDE * MEMBERS):
            rows = deinterleave(load(values + at, c.member_rows, MEMBERS))
            store(values + at, rows, MEMBERS)
            store(features + (image * GROUP + at), _squash(rows), MEMBERS)

    weights = _layer(c, guide, PIXELS, weights, projections, ATOMS, -np.inf)
    for at in range(0, ATOMS * MEMBERS, SIDE * MEMBERS):
        rows = load(projections + at, c.member_rows, MEMBERS)
        store(features + (2 * GROUP + at), _squash(rows), MEMBERS)
    weights = _layer(c, features, FEATURES, weights, first, HIDDEN, 0.0)
    for unit in range(HIDDEN):
        mean = total(load(first + unit * MEMBERS, c.member_row, 0)) / MEMBERS
        store(first + (HIDDEN + unit) * MEMBERS, fill(mean, c.member_row), 0)
    weights = _layer(c, first, 2 * HIDDEN, weights, second, HIDDEN, 0.0)
    weights = _layer(c, second, HIDDEN, weights, features, FEATURES, -np.inf)
    for at in range(0, ATOMS * MEMBERS, MEMBERS):
        q = load(projections + at, c.member_row, 0)
        gate = load(features + (2 * GROUP + at), c.member_row, 0)
        store(projections + at, gate * q / (magnitude(q) + KNEE), 0)
    weights = _layer(c, projections, ATOMS, weights, change, PIXELS, -np.inf)

    kept = fill(0, c.member_row)
    for cell in range(0, GROUP, SIDE * MEMBERS):
        for at in range(cell, cell + SIDE * MEMBERS, MEMBERS):
            z, p = load(spectrum + at, c.member_row, 0), load(guide + at, c.member_row, 0)
            base = weights + at
            slope = load(features + at, c.member_row, 0) + load(base, c.member_row, 0)
            t = fma(magnitude(p), slope, load(features + (GROUP + at), c.member_row, 0))
            t = fma(magnitude(z), load(base + GROUP, c.member_row, 0), t)
            t = fma(magnitude(z - p), load(base + 2 * GROUP, c.member_row, 0), t)
            loss = 1 / fma(t, t, 1)
            share = load(base + 3 * GROUP, c.member_row, 0)
            estimate = z - (z - share * p) * loss + load(change + at, c.member_row, 0)
            store(spectrum + at, estimate, 0)
            left = (1 - loss) * load(base + 4 * GROUP, c.member_row, 0)
            kept = fma(left, left, kept)
        store(spectrum + cell, interleave(load(spectrum + cell, c.member_rows, MEMBERS)), MEMBERS)
    spectrum[0] = dc
    for at in range(0, MEMBERS * SIDE, c.lanes):
        noise = load(sigma + at, c.slab, MEMBERS * SIDE) * scale
        slab = mix(load(spectrum + at, c.slab, MEMBERS * SIDE) * noise, c.estimate.patch_back)
        store(spectrum + at, slab, MEMBERS * SIDE)
    return total(kept) + 1


@inline
def _squash(values: Block) -> Block:
    return (2 - CENTRE) - 2 * KNEE / (magnitude(values) + KNEE)


@inline
def _layer(
    c: Constants, x: Pointer, inputs: int, weights: Pointer, y: Pointer, outputs: int, floor: float
) -> Pointer:
    """``y = max(x @ matrix + bias, floor)``. Returns where the next parameters start."""
    bias = weights + inputs * outputs
    for unit in range(0, outputs, c.units):
        sums = load(bias + unit * MEMBERS, c.unit_rows, MEMBERS)
        for i in range(inputs):
            row = load(x + i * MEMBERS, c.member_row, 0)
            sums = fma(spread(weights + (i * outputs + unit), c.unit_rows), row, sums)
        store(y + unit * MEMBERS, where_less(sums, floor, floor, sums), MEMBERS)
    return bias + outputs * MEMBERS
