import pytest
import torch
from support import data_folder, gain
from torch import nn

from torchbm3d.baselines import DnCNN
from torchbm3d.evaluation import protocol


def network(channels, bias, norm):
    layers = [nn.Conv2d(channels, 6, 3, padding=1, bias=bias), nn.ReLU()]
    for _ in range(4):
        layers += [nn.Conv2d(6, 6, 3, padding=1, bias=bias), *[nn.BatchNorm2d(6)] * norm, nn.ReLU()]
    net = nn.Sequential(*layers, nn.Conv2d(6, channels, 3, padding=1, bias=bias))
    net(torch.randn(4, channels, 9, 9))  # gives the batch norm statistics
    return net.eval()


@pytest.mark.parametrize(
    ("channels", "bias", "norm"), [(1, True, False), (3, False, True), (1, True, True)]
)
@pytest.mark.parametrize("prefix", ["", "model.", "module.dncnn."])
def test_layouts(tmp_path, channels, bias, norm, prefix):
    net, x = network(channels, bias, norm), torch.rand(2, 3, 9, 9)
    state = {prefix + key: value for key, value in sorted(net.state_dict().items())}
    torch.save({"epoch": 3, "state_dict": state} if bias else state, tmp_path / "net.pth")
    expected = x - net(x.view(-1, channels, 9, 9)).view_as(x)
    torch.testing.assert_close(DnCNN.from_checkpoint(tmp_path / "net.pth")(x, 0.1), expected)


def test_deepinv_names(tmp_path):
    from deepinv.models import DnCNN as Theirs

    net, x = Theirs(1, 1, depth=13, nf=4, pretrained=None), torch.rand(1, 1, 9, 9)
    torch.save(net.state_dict(), tmp_path / "net.pth")
    torch.testing.assert_close(DnCNN.from_checkpoint(tmp_path / "net.pth")(x), net(x))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (network(1, True, True), r"state_dict\(\), 'weights.pth'"),
        ({"fc.weight": torch.ones(2, 2)}, "no DnCNN"),
        ([1], "no state_dict"),
        (None, "not a PyTorch checkpoint"),
    ],
)
def test_what_cannot_be_loaded(tmp_path, content, cause):
    path = tmp_path / "net.pth"
    path.write_text("some text") if content is None else torch.save(content, path)
    with pytest.raises(ValueError, match=cause):
        DnCNN.from_checkpoint(path)


@pytest.mark.parametrize(
    ("name", "sigma"),
    [("kair_25", 25), ("saoyan_25", 25), ("saoyan_blind", 25), ("uclaopt_15", 15)],
)
def test_published_checkpoints(name, sigma):
    x = protocol.load_clean(data_folder("set12") / "01.png")[:, 40:136, 80:176]
    z = protocol.add_gaussian(x, sigma, 0)
    y = DnCNN.from_checkpoint(data_folder("dncnn") / f"{name}.pth")(z)
    assert gain(y, z, x) > 5
