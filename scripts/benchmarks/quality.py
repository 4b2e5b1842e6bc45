"""Quality on the standard sets, under the protocol in docs/benchmarks.md."""

import functools
import warnings
from statistics import fmean

import common
import numpy as np
import torch
from common import mean_psnr
from skimage.restoration import estimate_sigma as their_estimate

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D, estimate_noise, estimate_sigma
from torchbm3d.baselines import DnCNN
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.methods import Corruption, build
from torchbm3d.evaluation.protocol import add_gaussian, image_files, load_clean, load_pair, score
from torchbm3d.noise import Clipped, HotPixels, PoissonGaussian, Rician, Stripes
from torchbm3d.solvers import Blur, MaskedFourier, pnp_admm, red

REAL = ("cc15", "polyu", "sidd", "fmd", "hagen", "w2s", "oct")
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


def real_psnr(folder, *methods) -> np.ndarray:
    """(images, methods)."""
    pairs = map(load_pair, image_files(folder / "noisy"))
    return np.array([[score(p.stored(f(p.noisy)), p.clean) for f in methods] for p in pairs])


def correlated_psnr(method, clean: list[torch.Tensor], kernel: torch.Tensor) -> float:
    return fmean(score(method(common.correlated(x, kernel, i)), x) for i, x in enumerate(clean))


def best(args) -> None:
    model, set12 = BM3D(profile="best"), measuring.images(args.data / "set12")
    header('PSNR, "best"', "Blind", "Over the default", "The same, worst image")
    for name in REAL:
        ours, usual = real_psnr(args.data / "real" / name, model, BM3D()).T
        row(name, ours.mean(), (ours - usual).mean(), (ours - usual).min())
    header('PSNR, "best"', "Blind", "Told the noise")
    row("set12, white, 25", *(mean_psnr(f, set12, 25) for f in (lambda z, _: model(z), model)))
    for name, kernel in common.KERNELS.items():
        methods = (model, BM3D(25, profile="best", correlation=kernel))
        row(name, *(correlated_psnr(f, set12[:7], kernel) for f in methods))


def blind(args) -> None:
    model = BM3D()
    header("Blind, default profile", "As it comes", "Blind", "Told the noise")
    for name in REAL:
        row(name, *real_psnr(args.data / "real" / name, torch.clone, model).mean(0), "")
    for name in ("set12", "bsd68"):
        clean = measuring.images(args.data / name)
        for sigma in (15, 25, 50):
            methods = (lambda z, _: z, lambda z, _: model(z), model)
            row(f"{name}, white, {sigma}", *(mean_psnr(f, clean, sigma) for f in methods))
    clean = measuring.images(args.data / "set12")[:7]
    for name, kernel in common.KERNELS.items():
        methods = (torch.clone, model, BM3D(25, correlation=kernel))
        row(name, *(correlated_psnr(f, clean, kernel) for f in methods))
    x = measuring.volume(args.data, *common.VOLUMES[0][:2])
    for sigma in (13, 38):
        methods = (torch.clone, BM4D(), BM4D(sigma, correlation=common.VOLUME_KERNEL))
        row(
            f"BrainWeb, smoothed, {sigma}",
            *(score(f(common.smoothed(x, sigma)), x) for f in methods),
        )

    kodak = [
        score(model((x * 255).round().byte()) / 255, x)
        for x in measuring.images(args.data / "kodak24")
    ]
    changed = [psnr for psnr in kodak if psnr < np.inf] or [np.inf]
    print(
        f"\nKodak with no noise added: {kodak.count(np.inf)} of {len(kodak)} unchanged; "
        f"the others {fmean(changed):.2f} dB against themselves, and {min(changed):.2f} at least"
    )

    header("Jasper, sigma 0.1", "PSNR", "Seconds")
    x = measuring.volume(args.data, "jasper")[0]
    x = x / x.max()
    z = add_gaussian(x, 25.5, 0)
    for name, method in {
        "joint": BM3D(0.1, color="joint"),
        "pca": BM3D(0.1, color="pca"),
        "pca, blind": BM3D(color="pca"),
    }.items():
        y, seconds = common.timed(method, z)
        row(name, score(y, x), seconds)


def content(args) -> None:
    sigmas = (0, 3, 10, 25)
    header("Blind / told the sigma", *(f"Sigma {sigma}" for sigma in sigmas))
    for file in sorted((args.data / "content").glob("*.png")):
        x, model = load_clean(file), BM3D(check_finite=False)
        pairs = [(add_gaussian(x, sigma, 0), sigma / 255) for sigma in sigmas]
        row(
            file.stem,
            *(f"{score(model(z), x):.1f} / {score(model(z, s), x):.1f}" for z, s in pairs),
        )

    header("Uneven noise", "As it comes", "Blind")
    for name in ("vignette", "letterbox", "scene_cut"):
        z, x = (
            torch.tensor(np.load(args.data / "cases" / f"{name}.npz")[k])
            for k in ("noisy", "clean")
        )
        row(name, score(z, x), score((BM3D if z.ndim == 2 else BM4D)()(z), x))

    sets = {
        "real": [
            load_clean(f) for name in REAL for f in image_files(args.data / "real" / name / "noisy")
        ]
    }
    clean = measuring.images(args.data / "bsd68")
    sets["bsd68"] = [add_gaussian(x, s, i) for s in (5, 15, 25, 50) for i, x in enumerate(clean)]
    print()
    for name, noisy in sets.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            for z in noisy:
                estimate_noise(z)
        print(f"{name}: {len(caught)} of {len(noisy)} warn")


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
    for kind in (Corruption("salt-pepper", amount) for amount in (0.02, 0.1, 0.5)):
        row(
            kind.level,
            *(
                fmean(score(build(name, kind)(kind.add(x, i)), x) for i, x in enumerate(set12[:7]))
                for name in names
            ),
        )


def instruments(args) -> None:
    model, series = BM3D(), Rician(BM4D(color="pca"))
    cases = {
        "parallel_mri": (model, Rician(model)),
        "zero_filled_mri": (model, Rician(model)),
        "coil_mri": (model, Rician(model, coils=8)),
        "diffusion_mri": (lambda z: BM4D()(z[:, None])[:, 0], series),
        "hot_pixels": (model, HotPixels(model)),
        "clipped_black": (model, Clipped(model)),
        "row_banding": (model, Stripes(model)),
    }
    header("PSNR", "As it comes", "Plain call", "With its noise model")
    for name, methods in cases.items():
        case = np.load(args.data / "cases" / f"{name}.npz")
        z, x = (torch.tensor(case[key]).float() for key in ("noisy", "clean"))
        row(name, score(z, x), *(score(method(z), x) for method in methods))

    clean, kinds = measuring.images(args.data / "bsd68"), (HotPixels, Clipped, Stripes)
    header("Without the fault: the worst change, in dB", *(kind.__name__ for kind in kinds))
    for sigma in (2, 5, 25):
        pairs = [(add_gaussian(x, sigma, i), x) for i, x in enumerate(clean)]
        plain = np.array([score(model(z), x) for z, x in pairs])
        wrapped = np.array([[score(kind(model)(z), x) for z, x in pairs] for kind in kinds])
        row(f"bsd68, {sigma}", *(wrapped - plain).min(1))

    header("Height that is kept, %", "Each frame", "Along time", "As channels")
    x = measuring.volume(args.data, "brainweb", np.s_[70:86, 60:120, 50:110]).repeat(24, 1, 1, 1)
    spot = np.s_[10:12, 6:10, 28:32, 28:32]
    for height in (1, 2, 6):
        flash = torch.zeros_like(x)
        flash[spot] = height * 0.05
        methods = (
            lambda z: BM4D(0.05)(z[:, None])[:, 0],
            lambda z: BM4D(0.05)(z.transpose(0, 1)[:, None])[:, 0].transpose(0, 1),
            BM4D(0.05, color="pca"),
        )
        z = add_gaussian(x, 0.05 * 255, 0)
        kept = ((method(z + flash) - method(z))[spot].mean() / flash.max() for method in methods)
        row(f"{height} sigma", *(100 * float(share) for share in kept))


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
    sections = {
        section.__name__: section
        for section in (images, best, blind, content, noise, instruments, solvers)
    }
    parser = measuring.parser(__doc__, list(sections))
    parser.add_argument("--reference", action="store_true", help="run the bm3d binary too (slow)")
    args = parser.parse_args()
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
