"""What users stored with a release opens in every later one. Add files; never rewrite them."""

import pickle
import subprocess
import sys

import pytest
import torch
from support import ROOT, assert_alike, noisy, photo
from torch import nn

import torchbm3d
from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D, Noise
from torchbm3d.noise import poisson
from torchbm3d.tensors import light

STORED = ROOT / "tests" / "stored"


def test_profiles_of_version_1():
    profiles = pickle.loads((STORED / "profiles-1.pickle").read_bytes())
    kinds = {kind.__name__: kind for kind in (BM3D, BM4D, GBM3D, GaussianThresholdBM3D)}
    assert len(profiles) == 10
    for (name, _), (profile, spread) in profiles.items():
        z = noisy(photo(*(12,) * kinds[name].ndim))
        assert abs(kinds[name](0.1, profile=profile, backend="torch")(z).std() / spread - 1) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learned", "gbm3d", "correlated", "wrapped"])
def test_whole_models_of_version_1(name):
    stored = torch.load(STORED / "outputs-1.pt")
    model = torch.load(STORED / f"model-{name}-1.pt", weights_only=False)
    again = pickle.loads(pickle.dumps(model)).type(torch.FloatTensor)
    getattr(again, "denoiser", again).backend = "torch"
    for twin in (model, again):
        assert_alike(twin(stored["input"]), stored[name], 0.1)
    assert_alike(torch.vmap(model)(stored["input"]), stored[name], 0.1)  # rebuilds its steps
    assert "FFTMatcher" in repr(model)


def test_retrained_weights_of_version_1():
    stored, model = torch.load(STORED / "outputs-1.pt"), BM3D(torch.tensor(0.1), profile="best")
    assert (model(stored["input"]) - stored["learned"]).abs().mean() > 2e-3
    model.load_state_dict(torch.load(STORED / "retrained-1.pt"))
    assert_alike(model(stored["input"]), stored["learned"], 0.1)


def test_a_state_dict_decides_whether_there_is_a_fusion():
    stored, retrained = torch.load(STORED / "outputs-1.pt"), torch.load(STORED / "retrained-1.pt")
    z, new, model = stored["input"], *(BM3D(torch.tensor(0.1), profile="best") for _ in "ab")
    parent, weights = nn.ModuleDict({"inner": model}), model.steps[1].shrink.base
    parent.load_state_dict({f"inner.{name}": value for name, value in retrained.items()})
    assert model.state_dict().keys() == retrained.keys()
    assert model.steps[1].shrink.base is weights  # which an optimiser may hold
    for backend in ("torch", "auto"):
        model.backend = backend
        assert_alike(model(z), stored["learned"], 0.1)
    for other in (model, torch.load(STORED / "model-learned-1.pt", weights_only=False)):
        other.load_state_dict(new.state_dict())
        assert other.profile == new.profile
        assert torch.equal(other(z), new(z))
    model.load_state_dict({"sigma": torch.tensor(0.1)}, strict=False)
    assert torch.equal(model(z), new(z))


def test_learned_steps_of_version_1_keep_their_weights_and_result():
    profile, _ = pickle.loads((STORED / "profiles-1.pickle").read_bytes())["BM3D", "best"]
    stored = torch.load(STORED / "state-1.pt")
    threshold = float(stored["state"]["steps.0.shrink.threshold"])
    model = BM3D(stored["state"]["sigma"], profile=profile.replace(first={"threshold": threshold}))
    assert_alike(model(stored["input"]), stored["output"], 0.1)


def test_a_whole_model_with_a_fusion_of_version_2():
    model, z, expected = torch.load(STORED / "model-fused-2.pt", weights_only=False)
    loaded = BM3D(0.1, profile=BM3D.profiles["best"], correlation=torch.ones(1, 2))
    assert (loaded(z) - expected).abs().mean() > 1e-3
    older = {name: value for name, value in model.state_dict().items() if "doubt" not in name}
    loaded.load_state_dict(older)
    named = BM3D(0.1, profile=model.profile, correlation=torch.ones(1, 2))
    new = BM3D(0.1, profile="best", correlation=torch.ones(1, 2))
    for twin in (model, loaded, named, new):
        assert_alike(twin(z), expected, 0.1)


def test_a_matcher_of_version_1_recovers_the_name_of_its_prefilter():
    matcher, guide, expected = torch.load(STORED / "matcher-1.pt", weights_only=False)
    assert (matcher.prefilter_transform, matcher.even_window) == ("bior1.5", True)
    position = matcher(guide, torch.full((1, 1), 50.0)).position
    assert (position == expected).float().mean() > 0.99


def test_noise_of_version_2():
    noise, z, expected = pickle.loads((STORED / "noise-2.pickle").read_bytes())
    torch.testing.assert_close(noise.sigma, expected["sigma"])
    assert_alike(BM3D()(z, noise), expected["output"], 10)


def test_state_dict_of_version_1():
    stored = torch.load(STORED / "state-1.pt", weights_only=True)
    profile = BM3D.profiles["best"].replace(first={"threshold": nn.Parameter(torch.tensor(1.0))})
    model = BM3D(nn.Parameter(torch.tensor(1.0)), profile=profile)
    model.load_state_dict(stored["state"])
    torch.testing.assert_close(model(stored["input"]), stored["output"], atol=2e-3, rtol=0)


def test_every_model_and_wrapper_of_version_2(monkeypatch):
    # Only the light differs: a blind call gave none back, and PoissonGaussian scaled the whole.
    monkeypatch.setattr(light, "with_light_of", lambda x, y, *_: y)
    monkeypatch.setattr(poisson, "with_light_of", lambda x, y, *_: y * x.mean() / y.mean())
    stored = torch.load(STORED / "models-2.pt", weights_only=False)
    assert len(stored) == 12
    for model, z, expected in stored.values():
        getattr(model, "denoiser", model).backend = "torch"  # which compiles nothing
        assert_alike(pickle.loads(pickle.dumps(model))(z), expected, 0.5)


def test_a_noise_of_version_2_loads_without_running_code():
    with torch.serialization.safe_globals([Noise]):
        noise, z, expected = torch.load(STORED / "noise-2.pt", weights_only=True)
    assert_alike(BM3D()(z, noise), expected, 0.1)


def test_frozen_matches_of_version_2():
    matches, z, expected = torch.load(STORED / "matches-2.pt", weights_only=False)
    assert_alike(BM3D(0.1)(z, matches=matches), expected, 0.1)
    assert (BM3D(0.1)(z) - expected).abs().mean() > 1e-3


def test_functions_of_version_2():
    functions = pickle.loads((STORED / "functions-2.pickle").read_bytes())
    assert functions == [torchbm3d.denoise, torchbm3d.estimate_noise, torchbm3d.estimate_sigma]


@pytest.mark.slow
def test_an_old_path_opens_in_a_process_that_has_imported_nothing():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0])"
    with (STORED / "noise-2.pickle").open("rb") as file:
        assert b"sigma" in subprocess.check_output([sys.executable, "-c", code], stdin=file)
