"""Groups that are found once and used again."""

import pickle

import pytest
import torch
from support import PROFILES, assert_alike, blotchy, gain, noisy, photo
from torch._subclasses.fake_tensor import FakeTensorMode

from torchbm3d import BM3D, BM4D
from torchbm3d.backends import frozen
from torchbm3d.stages import Matches

X = photo(40, 44)
Z = noisy(X)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_its_own_groups_give_the_same_result(kind, profile):
    z, model = noisy(photo(12, 20, 22) if kind is BM4D else X), kind(0.1, profile=profile)
    assert_alike(model(z, matches=model.match(z)), model(z))


@pytest.mark.parametrize("color", ["auto", "independent", "pca"])
def test_blind_batches_with_a_mask(color):
    z = torch.stack([blotchy(photo(48, 48, colour=True), sigma) for sigma in (0.04, 0.08)])
    model, mask = BM3D(color=color), torch.rand(48, 48) > 0.05
    matches = pickle.loads(pickle.dumps(model.match(z, mask=mask)))
    assert_alike(model(z, mask=mask, matches=matches), model(z, mask=mask))


@pytest.mark.slow
def test_they_are_used_on_every_path_and_nothing_is_matched():
    model, calls = BM3D(0.1), []
    matches = model.match(X + 0.1 * torch.randn_like(X))
    y = model(Z, matches=matches)
    assert gain(y, Z, X) > 5
    assert (y - model(Z)).abs().mean() > 2e-3
    assert_alike(BM3D(0.1, backend="torch")(Z, matches=matches), y)
    assert_alike(torch.compile(model, fullgraph=True, backend="eager")(Z, matches=matches), y)
    for step in model.steps:
        step.matcher.register_forward_hook(lambda *_: calls.append(1))
    assert_alike(model(Z, matches=matches), y)
    model.steps[0].register_full_backward_hook(lambda *_: None)  # so the step itself is called
    assert_alike(model(Z, matches=matches), y)
    assert not calls


def test_gradients():
    matches, found = BM3D(0.1).match(X), []
    for backend in ("numba", "torch"):
        z = Z.clone().requires_grad_()
        BM3D(0.1, backend=backend)(z, matches=matches).square().sum().backward()
        found.append(z.grad)
    assert_alike(*found, scale=10)


def test_other_channels_take_them():
    model = BM3D(0.1)
    y = model(torch.cat([Z, 1 - Z]), matches=model.match(Z))
    assert_alike(y, torch.cat([model(Z), 1 - model(Z)]))


def test_they_stay_on_the_device():
    model = BM3D(0.1, check_finite=False)
    with FakeTensorMode(allow_non_fake_inputs=True):
        z = torch.empty(2, 1, 24, 24, device="cuda")
        assert model(z, matches=model.match(z)).is_cuda


def test_groups_that_do_not_fit_are_refused():
    matches = BM3D(0.1).match(Z)
    for model, z, cause in [
        (BM3D(0.1), Z[:, :-1], r"\(1, 40, 44\), and x has \(1, 39, 44\)"),
        (BM3D(0.1), torch.stack([Z, Z]), "batch"),
        (BM3D(0.1, profile="fast"), Z, r"step \(3, 3\), and this call has \(5, 5\)"),
        (BM3D(0.1, color="independent"), torch.cat([Z, Z]), "images 1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model(z, matches=matches)
    with pytest.raises(TypeError, match=r"model\.match"):
        BM3D(0.1)(Z, matches=Z)
    with pytest.raises(ValueError, match="expected matches of"):
        frozen.from_tensors(BM3D().steps[0], Z[None], [Z.int(), Z.int()])


def test_a_kernel_gets_no_group_outside_its_window():
    model = BM3D(0.1, wiener=False)
    hook = model.steps[0].matcher.register_forward_hook(
        lambda _, __, found: Matches(found.position * 1000 - 5000)
    )
    matches = model.match(Z)
    hook.remove()
    ((position, _),) = next(iter(matches.passes.values())).by_shift
    corners = torch.cartesian_prod(torch.arange(12), torch.arange(13)) * 3
    assert (position - corners[:, None]).abs().max() == 16
    assert 0 <= position.min() <= position.max() <= 36
