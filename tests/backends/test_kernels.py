"""The kernels against the stages: matching and filtering apart, since near-ties can tip."""

import os
import subprocess
import sys

import pytest
import torch
from support import PROFILES, noisy, photo

from torchbm3d import BM3D, BM4D, GBM3D, VBM3D, GaussianThresholdBM3D
from torchbm3d.backends import BackendOptions, checks, compiled, numba, specs, triton
from torchbm3d.backends.numba import target, workspace
from torchbm3d.models import HardStep, Profile, WienerStep
from torchbm3d.stages import AngularMatcher, FFTMatcher
from torchbm3d.stages.framing import covered
from torchbm3d.stages.groups import Grid
from torchbm3d.stages.step import StepInputs
from torchbm3d.tensors.components import Conversion, convert


def spec_of(step):
    return specs.filtering_of(step, specs.search_of(step.matcher))


def compare(
    kernels, step, shape, *, sigmas=(20, 45), channels=1, matched=None, device="cpu", uneven=False
):
    layout, shape, spec = step.layout, covered(step.layout, shape), spec_of(step)
    x = (255 * photo(*shape)).expand(len(sigmas), channels, *shape).to(device)
    sigma = torch.tensor(sigmas, device=device)[:, None] * torch.linspace(
        1, 0.8, channels, device=device
    )
    z, pilot = noisy(x, 20), noisy(x.flip(-1), 8).flip(-1)
    inputs = StepInputs(z, sigma, sigma[:, 0], pilot, matched=matched)
    if uneven:  # a spectrum, a penalty and a map that differ for each sample and channel
        spectrum = 0.2 + 2 * torch.rand_like(step.variances(z[..., :1]))
        penalty = 2e4 * torch.rand(len(z), *layout.window, device=device)
        local = 3 * torch.rand_like(z) * torch.linspace(0.1, 1, shape[-1], device=device)
        penalty = None if isinstance(layout, AngularMatcher) else penalty
        inputs = inputs._replace(spectrum=spectrum, local=local, penalty=penalty)
    if layout.frames:  # a motion that leaves the frame, and has gaps
        flow = 4 * torch.randn(len(z), 2, shape[0] - 1, 5, 4, device=device)
        inputs = inputs._replace(flow=flow.masked_fill(flow > 7, torch.nan))
    grid = layout.full_grid(shape)
    matches = compiled.groups(kernels, spec.search, layout, inputs, grid)
    expected = inputs.match(layout, grid)
    assert (matches.position == expected.position).all(-1).float().mean() > 0.99
    if expected.size is not None:
        assert (matches.size == expected.size).float().mean() > 0.99

    ours = kernels.accumulate(
        spec, specs.operands_of(step, spec, inputs), matches, grid, BackendOptions()
    )
    matches = matches if spec.search.cut else matches._replace(size=None)
    matches = matches.around(grid.shape, [range(n) for n in grid.shape], step.context)
    expected = step.filter(inputs, matches, grid.shape)
    assert (torch.div(*ours) - torch.div(*expected)).abs().mean() < 2e-3
    assert (ours[1] / expected[1] - 1).abs().mean() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_numba_for_every_profile(kind, profile, uneven):
    for step in kind(profile=profile).steps:
        compare(
            numba,
            step,
            (40, 150) if kind.ndim == 2 else (9, 26, 12),
            channels=2,
            matched=1,
            uneven=uneven,
        )


@pytest.mark.slow
def test_numba_for_correlated_noise():
    for step in BM3D(correlation=torch.rand(3, 5)).steps:
        compare(numba, step, (40, 50))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "shape"),
    [
        (
            HardStep(
                patch_size=(3, 5),
                step=(1, 5),
                search_radius=(0, 9),
                group_size=3,
                group_transform="dct",
                weighting="none",
            ),
            (9, 41),
        ),
        (
            WienerStep(
                patch_size=(2, 8, 8), step=(1, 4, 8), search_radius=(7, 2, 3), group_size=64
            ),
            (10, 16, 24),
        ),
        (
            HardStep(
                patch_size=(1, 3, 5),
                step=(1, 2, 5),
                search_radius=(0, 2, 13),
                group_size=3,
                group_transform="dft",
                frames=2,
                motion_radius=5,
            ),
            (4, 21, 40),
        ),
    ],
    ids=["thin", "large", "video"],
)
def test_numba_for_unusual_geometry(step, shape):
    compare(numba, step.build(len(shape)), shape, channels=2)


@pytest.mark.parametrize("kernels", [numba, pytest.param(triton, marks=pytest.mark.slow)])
def test_a_flat_image_keeps_the_reference_and_distinct_members(kernels, gpu):
    matcher = BM3D().steps[0].matcher
    guide = torch.ones(1, 1, 44, 44, device="cpu" if kernels is numba else gpu)
    inputs, grid = (
        StepInputs(guide, guide[..., 0, 0], guide[:, 0, 0, 0]),
        matcher.full_grid((44, 44)),
    )
    position, _ = compiled.match(kernels, specs.search_of(matcher), matcher, inputs, grid)
    assert torch.equal(position[:, :, 0], matcher(guide).position[:, :, 0])
    assert all(len(group.unique(dim=0)) == 16 for group in position[0])


def test_numba_finds_the_nearest_among_more_ties_than_it_sorts_at_once():
    matcher, guide = BM3D().steps[0].matcher, torch.zeros(1, 1, 44, 44)
    guide[..., 18, 18] = guide[..., 33, 33] = 1  # all ties come before the one equal patch
    inputs, grid = (
        StepInputs(guide, torch.ones(1, 1), torch.ones(1)),
        Grid((18, 18), (1, 1)),
    )
    position, _ = compiled.match(numba, specs.search_of(matcher), matcher, inputs, grid)
    assert position[0, 0, :2].tolist() == [[18, 18], [33, 33]]


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("back", [False, True])
def test_numba_converts_to_the_same_bits(channels, back):
    x, matrix = torch.randn(2, channels, 190, 181), torch.randn(2, 3, 3) if channels == 3 else None
    conversion = Conversion(torch.tensor([0.0, 7.0]), torch.tensor([1.0, 0.3]), matrix, back)
    assert torch.equal(numba.convert(x, conversion), convert(x, conversion))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BM3D, GaussianThresholdBM3D, BM4D, VBM3D])
def test_the_default_steps_have_triton_kernels_and_a_check_that_good_kernels_pass(kind):
    for step in kind().steps:
        spec, cpu = spec_of(step), torch.device("cpu")
        assert triton.device_obstacle(torch.device("cuda"), torch.float32) is None
        assert triton.match_obstacle(spec.search) is None
        assert triton.filter_obstacle(spec) is None
        checks.check(numba, spec, step, cpu)
        if kind is not BM4D:  # whose adjoint no other test compiles in float32
            checks.check_adjoint(numba, spec, step, cpu)


@pytest.mark.parametrize("kernels", [numba, triton])
def test_shapes_are_checked_before_a_kernel_runs(kernels):
    step, x, sigma = BM3D().steps[1], torch.rand(1, 1, 23, 23), torch.ones(1, 1)
    spec, inputs = spec_of(step), StepInputs(x, sigma, sigma[0], x)
    with pytest.raises(ValueError, match="does not lie within"):
        compiled.match(kernels, spec.search, step.matcher, inputs, step.matcher.full_grid((40, 40)))
    for name in ("pilot", "sigma", "level", "spectrum", "local", "penalty"):
        wrong = inputs._replace(**{name: torch.rand(1, 1, 27, 27)})
        with pytest.raises(ValueError, match=f"expected {name}"):
            compiled.KernelStep(kernels, spec, step).accumulate(wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "index", "shape"),
    [
        (BM3D, 0, (44, 53)),
        (BM3D, 1, (35, 59)),
        (GaussianThresholdBM3D, 0, (26, 47)),
        (BM4D, 0, (19, 10, 13)),
        (BM4D, 1, (8, 11, 17)),
        (VBM3D, 0, (3, 22, 28)),
        (VBM3D, 1, (3, 16, 12)),
    ],
)
def test_triton_for_the_defaults(kind, index, shape, gpu):
    compare(triton, kind().to(gpu).steps[index], shape, sigmas=(20,), device=gpu)


@pytest.mark.slow
def test_triton_for_groups_of_every_size(gpu):
    compare(triton, BM3D(profile="paper").to(gpu).steps[1], (32, 44), device=gpu)


@pytest.mark.slow
@pytest.mark.parametrize(
    "matcher",
    [
        GBM3D().steps[0].matcher,
        FFTMatcher((3, 5), step=(1, 5), search_radius=(0, 9), group_size=3),
        FFTMatcher((2, 3), step=1, search_radius=(9, 8), group_size=70),
        FFTMatcher(4, step=3, search_radius=1, group_size=1, even_window=True),
        AngularMatcher((2, 3, 4), step=2, search_radius=(1, 5, 2), group_size=8),
    ],
    ids=["no overlap", "thin", "large group", "alone", "angles in a volume"],
)
def test_triton_matches_a_part_of_the_grid_in_several_launches(matcher, gpu, monkeypatch):
    monkeypatch.setattr(triton.launch, "MOST_MINIMA", 3000)
    shape = [6 * s + p for s, p in zip(matcher.step, matcher.patch_size, strict=True)]
    shape[-2:] = [max(n, 24) for n in shape[-2:]]
    x, sigma = torch.rand(2, 2, *shape, device=gpu), torch.ones(2, 2, device=gpu)
    inputs, grid = StepInputs(x, sigma, sigma[:, 0]), Grid(matcher.step, (2, 3, 5)[-len(shape) :])
    ours = compiled.match(triton, specs.search_of(matcher), matcher, inputs, grid)
    assert (ours.position == inputs.match(matcher, grid).position).all(-1).float().mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("uneven", [False, True])
def test_triton_for_batches_channels_and_cutoffs(uneven, gpu):
    options = {
        "patch_size": (2, 3),
        "step": 2,
        "search_radius": 2,
        "group_size": 4,
        "max_distance": 100,
        "keep_dc": False,
    }
    for step in BM3D(profile=Profile(HardStep(**options), WienerStep(**options))).to(gpu).steps:
        compare(triton, step, (14, 27), channels=2, device=gpu, uneven=uneven)


@pytest.mark.parametrize("kind", [BM3D, GBM3D, VBM3D])
def test_numba_reads_nothing_that_an_earlier_call_left(kind):
    z = noisy(photo(*(3, 70, 150)[-kind.ndim :]))
    expected = kind(0.1)(z)
    for space in workspace._IDLE:
        for buffer in space.buffers.values():
            buffer.fill(255)  # NaN, and -1
    assert torch.equal(kind(0.1)(z), expected)


@pytest.mark.slow
@pytest.mark.skipif("+avx2" not in target.FEATURES, reason="it runs code for older x86 CPUs")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2"), ("x86-64", "")])
def test_numba_with_narrower_vectors(cpu, features):
    tests = "every_profile and (default or best) or geometry or ties or earlier_call"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", __file__, "-k", f"numba and ({tests})"],
        env=os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
