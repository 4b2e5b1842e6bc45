"""Quality on the standard sets, under the protocol in docs/benchmarks.md."""

import functools
from statistics import fmean

import common
import numpy as np
import torch
from common import mean_psnr
from skimage.restoration import estimate_sigma as their_estimate

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D, estimate_sigma
from torchbm3d.baselines import DnCNN
from torchbm3d.cli import measuring
from torchbm3d.cli.measuring import header, row
from torchbm3d.cli.methods import Noise, build
from torchbm3d.io.protocol import add_gaussian, load_clean, score
from torchbm3d.noise import PoissonGaussian, Rician
from torchbm3d.solvers import Blur, MaskedFourier, pnp_admm, red

SOLVERS = {"ADMM": pnp_admm, "RED": red, "RED, gradient": functools.partial(red, form="gradient")}


def images(args) -> None:
    cases = [("set12", s) for s in (5, 15, 25, 50, 100)] + [("bsd68", 25), ("cbsd8", 25)]
    sets = {name: measuring.images(args.data / name) for name, _ in cases}
    sets["BrainWeb slices"] = list(measuring.volume(args.data, "brainweb")[:, 30:151:20].unbind(1))
    cases.append(("BrainWeb slices", 25))
    methods = {
        **({"reference": common.reference} if args.reference else {}),
        **{f"BM3D {name}": BM3D(profile=name) for name in BM3D.profiles},
        "GBM3D": GBM3D(),
        "GBM3D, first step": GBM3D(wiener=False),
        "GaussianThresholdBM3D": GaussianThresholdBM3D(),
    }
    header("PSNR", *(f"{name} {sigma}" for name, sigma in cases))
    for name, method in methods.items():
        row(name, *(mean_psnr(method, sets[folder], sigma) for folder, sigma in cases))
    network = DnCNN.from_checkpoint(args.data / "dncnn" / "kair_25.pth")
    print(f"\nDnCNN on set12 at 25: {mean_psnr(network, sets['set12'], 25):.2f}")


def noise(args) -> None:
    set12, model = measuring.images(args.data / "set12"), BM3D()
    header("Error of the estimate, %", "Ours", "scikit-image")
    for sigma in (5, 10, 25, 50):
        noisy = [add_gaussian(x, sigma, i)[0] for i, x in enumerate(set12)]
        row(
            f"sigma {sigma}",
            *(
                100 * fmean(abs(float(f(z)) * 255 / sigma - 1) for z in noisy)
                for f in (estimate_sigma, lambda z: their_estimate(z.numpy()))
            ),
        )
    print(f"\nBlind BM3D at 25: {mean_psnr(lambda z, _: model(z), set12, 25):.2f}")

    header("Correlated noise", "As white", "With the kernel")
    for name, kernel in common.KERNELS.items():
        pairs = [(x, common.correlated(x, kernel, i)) for i, x in enumerate(set12[:7])]
        row(
            name,
            *(
                fmean(score(f(z, 25), x) for x, z in pairs)
                for f in (model, BM3D(correlation=kernel))
            ),
        )

    header("Peak of 10 photons", "PSNR", "Worst error of the mean, %", "Worst error of the gain, %")
    torch.manual_seed(0)
    for read in (0, 1):
        fitted, pairs = (
            PoissonGaussian(model),
            [(x, torch.poisson(10 * x) + read * torch.randn_like(x)) for x in set12],
        )
        results = [(fitted(z) / 10, x) for x, z in pairs]
        row(
            f"read noise {read}",
            fmean(score(y, x) for y, x in results),
            100 * max(abs(float(y.mean() / x.mean()) - 1) for y, x in results),
            100 * max(abs(float(fitted.fit(z).gain) - 1) for _, z in pairs),
        )

    header("BrainWeb, Rician at 9 %", "PSNR", "Mean of the background, in sigma")
    x = measuring.volume(args.data, "brainweb", np.s_[74:106])
    z = torch.hypot(x + 0.09 * torch.randn_like(x), 0.09 * torch.randn_like(x))
    for name, y in (
        ("as Gaussian", BM4D(0.09)(z)),
        ("Rician", Rician(BM4D(0.09))(z)),
        ("Rician, blind", Rician(BM4D())(z)),
    ):
        row(name, score(y, x), float(y[x == 0].mean()) / 0.09)

    names = ("median", "l1-tv", "impulse")
    header("Salt and pepper", *names)
    for kind in (Noise("salt-pepper", amount) for amount in (0.02, 0.1, 0.5)):
        row(
            kind.level,
            *(
                fmean(score(build(name, kind)(kind.add(x, i)), x) for i, x in enumerate(set12[:7]))
                for name in names
            ),
        )


def solvers(args) -> None:
    clean, model = measuring.images(args.data / "set12")[:3], BM3D()
    blur = Blur(np.load(args.data / "inverse" / "levin09.npz")["k1"])
    y = torch.stack([add_gaussian(blur(x), 2.55, i) for i, x in enumerate(clean)])
    header("PSNR", "First guess", *SOLVERS)
    results = [y, *(solve(y, blur, model, noise_sigma=0.01) for solve in SOLVERS.values())]
    row("Deblurring", *(fmean(map(score, result, clean)) for result in results))
    x = load_clean(args.data / "inverse" / "brain.jpg")
    for name, mask in np.load(args.data / "inverse" / "mri_masks.npz").items():
        scanner = MaskedFourier(mask)
        y = scanner(torch.complex(add_gaussian(x, 2.55, 0), add_gaussian(0 * x, 2.55, 1)))
        results = [
            scanner.adjoint(y),
            *(solve(y, scanner, model, noise_sigma=0.01) for solve in SOLVERS.values()),
        ]
        row(f"MRI, {name} mask", *(score(result.abs(), x) for result in results))


def main() -> None:
    sections = {section.__name__: section for section in (images, noise, solvers)}
    parser = measuring.parser(__doc__, list(sections))
    parser.add_argument("--reference", action="store_true", help="run the bm3d binary too (slow)")
    args = parser.parse_args()
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
