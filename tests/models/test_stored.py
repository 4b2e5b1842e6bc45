"""What users stored with a release opens in every later one. Add files; never rewrite them."""

import pickle

import torch
from support import ROOT, assert_alike, noisy, photo
from torch import nn

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D

STORED = ROOT / "tests" / "stored"


def test_profiles_of_version_1():
    profiles = pickle.loads((STORED / "profiles-1.pickle").read_bytes())
    kinds = {kind.__name__: kind for kind in (BM3D, BM4D, GBM3D, GaussianThresholdBM3D)}
    assert len(profiles) == 10
    for (name, _), (profile, spread) in profiles.items():
        z = noisy(photo(*(12,) * kinds[name].ndim))
        assert abs(kinds[name](0.1, profile=profile, backend="torch")(z).std() / spread - 1) < 0.05


def test_a_model_pickled_without_a_strength():
    model, z = BM3D(0.1), noisy(photo(12, 12))
    expected = model(z)
    del model.strength
    assert torch.equal(pickle.loads(pickle.dumps(model))(z), expected)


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
