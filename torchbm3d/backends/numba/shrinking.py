"""Thresholding and Wiener shrinkage of one group's spectra, their derivatives, and sharpening.

The spectra arrive transformed along A and along the group. A *slab* is a vector from every cell,
which is transformed across the patch, shrunk and inverted without leaving the registers.
"""

from typing import Any

from ...stages.sharpening import WIDEST
from ...tensors.spectrum import FLOOR
from .simd import (
    Block,
    add_products,
    fill,
    fma,
    gather,
    load,
    magnitude,
    mix,
    ratio,
    root,
    store,
    store_add,
    store_pieces,
    sum_rows,
    total,
    where_less,
)
from .translation import Constants, Pointer, inline

# The images in a group's spectra. Variances and a learned step's work come after them.
NOISY, PILOT, GRADIENT, SPARE = range(4)
# The sigmoid's slope is taken as zero this many widths from its middle.
REACH = 40


@inline
def shrink(c: Constants, spectra: Pointer, limits: Pointer, around: float, members: int) -> float:
    """Shrink in place. Returns the noise that is kept."""
    kept = fill(1e-20, c.tally)  # which keeps squares of tiny gains from underflowing: that is slow
    counts = fill(0, c.tally)
    for at in range(0, members * c.line, c.lanes):
        variance = _variance(c, spectra + at)
        steering = mix(_slab(c, spectra + at, PILOT if c.guided else NOISY), c.data.patch_forward)
        energy, limit = _energy(c, steering), load(limits + at, c.slab, c.stride)
        gain = _gain(c, energy, limit, variance * around)
        if c.guided:
            noisy = mix(_slab(c, spectra + at, NOISY), c.data.patch_forward) * gain
            kept = add_products(kept, gain * variance, gain)
        else:  # the same, by masks
            noisy = where_less(limit * (variance * around), energy, steering, 0)
            counts += sum_rows(where_less(limit * (variance * around), energy, variance, 0))
        store(spectra + at, mix(noisy, c.estimate.patch_back), c.stride)
    return total(kept if c.guided else counts) / c.parts


@inline
def sharpen(
    c: Constants, spectra: Pointer, limits: Pointer, around: float, members: int, power: float
) -> float:
    """:class:`AlphaRooting` in place. Returns the noise in what passed the threshold."""
    spare, counts = spectra + PILOT * c.gap, fill(0, c.slab)
    store(spare, mix(_slab(c, spectra, NOISY), c.data.patch_forward), c.stride)
    dc = fill(spare[0] * spare[0], c.slab)
    for at in range(0, members * c.line, c.lanes):
        variance = _variance(c, spectra + at)
        spectrum = mix(_slab(c, spectra + at, NOISY), c.data.patch_forward)
        energy = spectrum * spectrum
        limit = load(limits + at, c.slab, c.stride) * (variance * around)
        below = dc / (energy + c.tiny)
        below = where_less(below, 1, 1, where_less(below, WIDEST**2, below, WIDEST**2))
        raised = spectrum * _exp(c, _log(c, below) * (power / 2))
        sharp = where_less(limit, energy, raised, spectrum)
        counts = where_less(limit, energy, counts + variance, counts)
        store(spectra + at, mix(sharp, c.estimate.patch_back), c.stride)
    return total(counts)


@inline
def pull_back(
    c: Constants,
    spectra: Pointer,
    limits: Pointer,
    around: float,
    members: int,
    of_weight: float,
    of_limits: Pointer,
) -> float:
    """Replace the spectra of the input and the pilot by their gradients, and add to the limits'.

    A group adds ``w * gain * z`` to the numerator, whose gradient is ``u``, and its weight ``w``
    to the denominator, whose share in the gradient of ``w`` is ``of_weight``. Returns the
    gradient of ``around``.
    """
    kept = inner = fill(1e-20, c.tally)
    for at in range(0, members * c.line, c.lanes):
        for image in range(1 + c.guided):
            spectrum = mix(_slab(c, spectra + at, image), c.data.patch_forward)
            store(spectra + (image * c.gap + at), spectrum, c.stride)
        variance, limit = _variance(c, spectra + at), load(limits + at, c.slab, c.stride)
        energy = _energy(c, _slab(c, spectra + at, PILOT if c.guided else NOISY))
        gain = _gain(c, energy, limit, variance * around)
        u = mix(_slab(c, spectra + at, GRADIENT), c.estimate.patch_forward)
        store(spectra + (GRADIENT * c.gap + at), u, c.stride)
        kept = add_products(kept, gain * variance, gain)
        inner = add_products(inner, u * gain, _slab(c, spectra + at, NOISY))
    weight, of_kept, noise_kept = 1.0, 0.0, total(kept) / c.parts
    if c.weighted and noise_kept > 1:
        weight = 1 / noise_kept
        of_kept = -weight * weight * (total(inner) + of_weight)

    of_around = fill(0, c.tally)
    for at in range(0, members * c.line, c.lanes):
        z, u = _slab(c, spectra + at, NOISY), _slab(c, spectra + at, GRADIENT) * weight
        steering = _slab(c, spectra + at, PILOT) if c.guided else z
        variance = _variance(c, spectra + at)
        energy = _energy(c, steering)
        limit = load(limits + at, c.slab, c.stride)
        noise = variance * around
        gain, of_gain = _gain(c, energy, limit, noise), mix(u * z, c.modulus)
        of_z = u * gain
        if c.guided:
            # In this order, no product overflows where the energy and the limit are both tiny.
            of_gain = fma(gain * variance, 2 * of_kept, of_gain)
            inverse = 1 / fma(limit, noise, energy)
            rest = limit * noise * inverse * of_gain
            of_pilot = mix(rest * (steering * inverse * 2), c.data.patch_back)
            store(spectra + (PILOT * c.gap + at), of_pilot, c.stride)
            store_add(of_limits + at, of_gain * gain * (inverse * (0 - noise)), c.stride)
            of_around = add_products(of_around, rest, gain)
        if c.surrogate:
            # After the squared limits come the limits themselves, and one over the sigmoid's width.
            size, unit = root(energy), 1 / root(noise)
            steep = load(limits + (2 * c.coefficients + at), c.slab, c.stride)
            x = (size * unit - load(limits + (c.coefficients + at), c.slab, c.stride)) * steep
            x = where_less(magnitude(x), REACH, x, REACH)
            pull = fma(variance, of_kept, of_gain) * _slope(c, x) * steep
            of_z = fma(pull * unit, z / (size + 1e-30), of_z)
            store_add(of_limits + at, 0 - pull, c.stride)
            store_add(of_limits + (c.coefficients + at), 0 - pull * x, c.stride)
            of_around = add_products(of_around, pull * unit, size * 0.5)
        store(spectra + at, mix(of_z, c.data.patch_back), c.stride)
    return -total(of_around) / (c.parts * around)


@inline
def _slab(c: Constants, spectra: Pointer, image: int) -> Block:
    return load(spectra + image * c.gap, c.slab, c.stride)


@inline
def _variance(c: Constants, spectra: Pointer) -> Block:
    return _slab(c, spectra, SPARE) if c.correlated else fill(1, c.slab)


@inline
def _energy(c: Constants, spectrum: Block) -> Block:
    return mix(fma(spectrum, spectrum, c.tiny) if c.guided else spectrum * spectrum, c.modulus)


@inline
def _gain(c: Constants, energy: Block, limit: Block, noise: Block) -> Block:
    if c.guided:
        return ratio(energy, fma(limit, noise, energy))
    return where_less(limit * noise, energy, 1, 0)


@inline
def _slope(c: Constants, x: Block) -> Block:
    """The sigmoid's."""
    power = _exp(c, magnitude(x))
    return where_less(magnitude(x), REACH, power / ((power + 1) * (power + 1)), 0)


@inline
def _exp(c: Constants, x: Block) -> Block:
    """As the 64th power of a short series."""
    power, small = fill(1, c.slab), x * (1 / 64)
    for term in range(c.terms, 0, -1):
        power = fma(power * (1 / term), small, 1)
    for _ in range(6):
        power *= power
    return power


@inline
def _log(c: Constants, x: Block) -> Block:
    """From the series of atanh, for the 16th root of ``x``."""
    near = root(root(root(root(x))))
    t = (near - 1) / (near + 1)
    series = fill(0, c.slab)
    for term in range(4 * c.terms + 1, 0, -2):
        series = fma(series * t, t, 1 / term)
    return series * t * 32


@inline
def exact_variances(
    c: Constants, group: Pointer, tables: Any, index: Pointer, spectra: Pointer
) -> None:
    """:class:`CoefficientVariance` for one group."""
    vectors, reach, run = tables.extra, tables.reach, c.estimate.run
    zero = reach[0] * (2 * reach[1] + 1) + reach[1]
    covariance = vectors + c.members * c.members * run
    for cell in range(0, c.data.cells, run // c.line):
        variance = fill(0, c.estimate.group)
        for k in range(c.members):
            for other in range(c.members):
                y = min(max(group[2 * k] - group[2 * other], -reach[0]), reach[0])
                x = min(max(group[2 * k + 1] - group[2 * other + 1], -reach[1]), reach[1])
                index[other] = (y * (2 * reach[1] + 1) + x + zero) * c.data.cells * c.line
            rows = gather(covariance + cell * c.line, index, 1, c.estimate.group)
            basis = load(vectors + k * c.members * run, c.estimate.group, run)
            variance = fma(mix(rows, c.data.group_forward), basis, variance)
        variance = where_less(variance, FLOOR, FLOOR, variance)
        store_pieces(spectra + (SPARE * c.gap + cell * c.data.cell), variance, c.estimate.places)
