"""What VBM3D does beyond the contract: motion, cuts, long clips, and its own stages."""

import itertools

import numpy as np
import pytest
import tifffile
import torch
from command import denoise as command
from command import pixels
from PIL import Image
from support import assert_alike, blotchy, data_folder, gain, noisy, photo
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torchbm3d import BM3D, BM4D, VBM3D, denoise
from torchbm3d.backends import explain
from torchbm3d.distributed import denoise_blocks
from torchbm3d.evaluation.protocol import add_gaussian, score
from torchbm3d.noise import PoissonGaussian
from torchbm3d.stages import MotionMatcher, OpticalFlow


def pan(frames, down, right, size=96):
    """(1, T, H, W) of a camera that moves by so many pixels a frame."""
    scene = photo(size + down * frames, size + right * frames)
    return torch.stack(
        [scene[:, t * down :, t * right :][:, :size, :size] for t in range(frames)], 1
    )


def by_frame(z, sigma=0.1):
    return BM3D(sigma)(z.transpose(0, 1)).transpose(0, 1)


class Given(nn.Module):
    def __init__(self, *vector):
        super().__init__()
        self.vector = torch.tensor(vector).view(1, 2, 1, 1, 1)

    def forward(self, clip):
        return self.vector.expand(len(clip), 2, clip.shape[2] - 1, *clip.shape[3:])


def test_the_matcher_against_loops():
    guide, flow = torch.rand(1, 2, 5, 11, 14).double(), 2 * torch.randn(1, 2, 4, 11, 14).double()
    flow[0, :, 2, :5] = torch.nan
    settings = {"search_radius": (0, 2, 5), "frames": 2, "motion_radius": 1, "own_penalty": 0.5}
    matcher = MotionMatcher((1, 3, 2), step=(1, 2, 2), group_size=6, **settings)
    found = matcher(guide, torch.full((1, 2), 0.1).double(), flow=flow).position[0].tolist()
    references = [*itertools.product(range(5), range(0, 9, 2), range(0, 13, 2))]
    for (t, y, x), group in zip(references, found, strict=True):
        near = [(t, y + i, x + j) for i in range(-2, 3) for j in range(-5, 6)]
        for way in (-1, 1):
            moved, v, u = torch.zeros(2).double(), y, x
            for other in (n for n in (t + way, t + 2 * way) if 0 <= n < 5):
                step = flow[0, :, other - (way > 0), np.clip(v + 1, 0, 10), np.clip(u + 1, 0, 13)]
                moved += way * step.nan_to_num()
                v, u = y + round(float(moved[0])), x + round(float(moved[1]))
                offsets = [] if step[0].isnan() else itertools.product((-1, 0, 1), repeat=2)
                near += [(other, v + i, u + j) for i, j in offsets]
        distance = {
            (s, v, u): (guide[0, :, s, v : v + 3, u : u + 2] - guide[0, :, t, y : y + 3, x : x + 2])
            .square()
            .sum()
            + 0.5 * 6 * 0.02 * (s == t)
            for s, v, u in near
            if 0 <= v < 9 and 0 <= u < 13
        }
        distance[t, y, x] = -1
        assert [*map(tuple, group)] == sorted(distance, key=distance.get)[:6]


@pytest.mark.parametrize(("down", "right"), [(0, 0), (1, 4), (20, 9)])
def test_the_flow_finds_a_pan_in_noise(down, right):
    flow = OpticalFlow()(noisy(pan(3, down, right, 192), 0.05)[None])
    error = (flow + torch.tensor([down, right]).view(2, 1, 1, 1)).norm(dim=1)
    assert error.median() < 1


def test_fast_motion_is_followed():
    x = pan(7, 3, 11, 128)
    z, blind = noisy(x), VBM3D(0.1)
    blind.motion = Given(0.0, 0.0)
    y = VBM3D(0.1)(z)
    assert all(gain(y, other, x) > 1 for other in (by_frame(z), BM4D(0.1)(z), blind(z)))


def test_a_still_scene_flickers_far_less_than_frame_by_frame():
    z = noisy(pan(8, 0, 0))
    assert VBM3D(0.1)(z).diff(dim=1).std() < 0.5 * by_frame(z).diff(dim=1).std()


@pytest.mark.parametrize("area", [np.s_[:, :], np.s_[30:60, :24]], ids=["cut", "entering"])
def test_what_appears_leaves_no_ghost(area):
    x = pan(8, 0, 0)
    x[0, 4:, *area] = photo(96, 96, colour=True)[1][area]
    z, change = noisy(x), x[0, 4] - x[0, 3]
    y, alone = VBM3D(0.1)(z), by_frame(z)
    for t, other in ((3, change), (4, -change)):
        assert ((y - alone)[0, t] * other).sum() / other.square().sum() < 0.01
        assert gain(y[0, t][area], alone[0, t][area], x[0, t][area]) > 0


@pytest.mark.parametrize("copies", [1, 6])
def test_one_frame_or_copies_of_it_come_near_bm3d(copies):
    x = pan(1, 0, 0)
    z = noisy(x).repeat(1, copies, 1, 1)
    assert gain(VBM3D(0.1)(z), by_frame(z), x.expand_as(z)) > -0.5


@pytest.mark.slow
def test_real_clips():
    scores = []
    for file in sorted(data_folder("video").glob("*.npz")):
        x = torch.tensor(np.load(file)["clip"].mean(-1) / 255).float()[None]
        z = add_gaussian(x, 20, 0)
        scores.append(score(VBM3D(20)(z), x))
        assert scores[-1] > max(score(y, x) for y in (by_frame(z, 20), BM4D(20)(z))) + 0.2
    assert np.mean(scores) > 31.15


def test_a_long_clip_takes_maps_masks_pilots_and_matches_run_by_run():
    x = pan(40, 0, 1, 32)
    sigma = torch.linspace(0.02, 0.2, 40).view(40, 1, 1)
    z, valid, model = x + sigma * noisy(0 * x, 1.0), torch.rand(x.shape) > 0.02, VBM3D()
    y = model(z.where(valid, torch.nan), sigma, mask=valid, pilot=x)
    assert torch.equal(y.isnan(), ~valid)
    for part in (np.s_[:, :20], np.s_[:, 20:]):
        alone = model(z[part], sigma[part[1]], mask=valid[part], pilot=x[part])
        assert abs(gain(*(each[valid[part]] for each in (y[part], alone, x[part])))) < 0.3
    matches = model.match(z, 0.1)
    assert torch.equal(model(z, 0.1, matches=matches), model(z, 0.1))
    assert not torch.equal(model(z.flip(1), 0.1, matches=matches), model(z.flip(1), 0.1))
    gradient = torch.autograd.grad(model(z.requires_grad_(), 0.1).sum(), z)[0]
    assert gradient.mean() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("sigma", [20, None])
def test_only_the_result_grows_with_the_clip(sigma):
    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            y = function(*args, **(kwargs or {}))
            if isinstance(y, torch.Tensor) and not function.is_view and y.shape != z.shape:
                sizes.append(y.numel() * y.element_size())
            whole.append(
                isinstance(y, torch.Tensor) and y.shape == z.shape and not function.is_view
            )
            return y

    found = []
    for frames in (60, 120):
        z, sizes, whole = torch.randint(256, (1, 3, frames, 24, 24)).byte(), [], []
        with Sizes():
            VBM3D(sigma)(z)
        found.append((max(sizes), sum(whole)))
    assert found[0] == found[1]


@pytest.mark.slow
def test_a_long_clip_compiles():
    torch.compiler.reset()
    z, model = noisy(pan(25, 0, 1, 20)), VBM3D(0.1)
    assert torch.equal(torch.compile(model, backend="eager", fullgraph=True)(z), model(z))


def test_a_long_clip_has_one_progress_bar(capsys):
    VBM3D(0.1, progress=True)(torch.rand(40, 16, 16))
    assert capsys.readouterr().err.count("\n") == 1


def test_the_motion_and_the_matcher_can_be_replaced():
    class Wrapped(nn.Module):
        def forward(self, guide, sigma, grid, level, flow=None):
            seen.append(flow)
            return inner(guide, sigma, grid, level, flow=flow)

    x, model, seen = pan(5, 3, 11, 64), VBM3D(0.1), []
    z, model.motion = noisy(x), Given(-3.0, -11.0)
    y = model(z)
    assert gain(y, VBM3D(0.1)(z), x) > -0.05
    assert explain(model.steps[0], z).startswith("numba")
    inner, model.steps[1].matcher = model.steps[1].matcher, Wrapped()
    assert_alike(model(z), y)
    assert seen[0][0, :, 0, 0, 0].tolist() == [-3, -11]


@pytest.mark.parametrize("value", [1e30, -torch.inf, torch.nan])
def test_no_motion_leads_a_kernel_astray(value):
    z, models = noisy(pan(4, 0, 0, 30)), [VBM3D(0.1, backend=b) for b in ("numba", "torch")]
    for model in models:
        model.motion = Given(value, 1.0)
    assert_alike(models[0](z), models[1](z))


def test_errors_name_their_cause():
    model, z = VBM3D(0.1), torch.rand(4, 20, 20)
    model.motion = nn.Identity()
    with pytest.raises(ValueError, match=r"motion as \(1, 2, 3, h, w\), got \(1, 1, 4, 20, 20\)"):
        model(z)
    for change, cause in [({"patch_size": 8}, r"\(1, height"), ({"shifts": (1,)}, "shifts")]:
        with pytest.raises(ValueError, match=cause):
            VBM3D(profile=VBM3D.profiles["default"].replace(first=change))
    with pytest.raises(ValueError, match="cannot run in blocks"):
        denoise_blocks(z.numpy(), VBM3D(0.1))


@pytest.mark.slow
def test_noise_that_is_not_white():
    x, kernel = pan(6, 2, 7), torch.ones(1, 1, 1, 2, 2) / 2
    z = (
        torch.cat([blotchy(frame[None]).roll(9 * t, 1) for t, frame in enumerate(0 * x[0])])[None]
        + x
    )
    assert gain(VBM3D()(z), by_frame(z, None), x) > 0.3
    z = x + torch.conv3d(noisy(torch.zeros(1, 6, 97, 97)), kernel)
    assert gain(VBM3D(0.1, correlation=kernel[0, 0], refilter=True)(z), VBM3D(0.1)(z), x) > 2
    z = torch.poisson(20 * x, torch.Generator().manual_seed(0)) / 20
    frames = PoissonGaussian(BM3D())(z.transpose(0, 1)).transpose(0, 1)
    assert gain(PoissonGaussian(VBM3D())(z), frames, x) > 0.5


@pytest.mark.usefixtures("new_folder")
def test_the_command_takes_frames_and_goes_along_time(tmp_path, capsys):
    clip = pixels(4, 40, 36, colour=True)
    (frames := tmp_path / "frames").mkdir()
    for t, frame in enumerate(clip):
        Image.fromarray(frame).save(frames / f"{t}.png")
    assert command(frames, "volume.tif", "--stack", "--sigma", 25) == 0
    assert "--method vbm3d" in capsys.readouterr().err
    assert command(frames, "clip.tif", "--stack", "--sigma", 25, "--method", "vbm3d") == 0
    assert "vbm3d" not in capsys.readouterr().err
    assert (tifffile.imread("clip.tif") == denoise(clip, 25, channel_axis=-1, method="vbm3d")).all()

    series = np.moveaxis(clip, -1, 1)
    tifffile.imwrite("series.tif", series, imagej=True, metadata={"axes": "TZYX"})
    assert command("series.tif", "out.tif", "--sigma", 25, "--method", "vbm3d") == 0
    assert (tifffile.imread("out.tif")[:, 1] == denoise(series[:, 1], 25, method="vbm3d")).all()
