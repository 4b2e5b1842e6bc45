"""Which flags of ``torchbm3d denoise`` go together, and the noise models that they ask for."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from torch import nn

from .. import noise
from ..functional import METHODS
from ..io.image import MOSAIC, Image

# What a file's history records. Files are not named, since their paths may be private.
_TOLD = "method profile noise sigma sigma-units strength coils gain read-sigma offset"
_TOLD += " sigma-map mask correlation repeats"
_USUAL = ("profile", "default"), ("sigma-units", "auto"), ("strength", 1)


def check_options(args: Namespace) -> None:
    """Refuse flags that contradict each other, before any file is read."""
    kind, camera = args.noise[-1], (args.gain, args.read_sigma, args.offset)
    told = "--sigma-map" if args.sigma_map else "--sigma" if args.sigma is not None else None
    if args.sigma_map and args.sigma is not None:
        raise ValueError("give --sigma or --sigma-map, not both")
    if kind != "poisson" and camera != (None, None, None):
        raise ValueError("--gain, --read-sigma and --offset need --noise poisson")
    if kind != "rician" and args.coils is not None:
        raise ValueError("--coils needs --noise rician")
    if kind == "poisson" and told:
        raise ValueError(f"--noise poisson takes --gain and --read-sigma, not {told}")
    if kind == "speckle" and told:
        raise ValueError(f"--noise speckle estimates its looks, and takes no {told}")
    if args.repeats and (told or set(args.noise) - {"bayer", "gaussian"}):
        raise ValueError(
            "--repeats estimates the noise, so it takes neither --sigma nor --noise, but for bayer"
        )
    fits = kind in ("gaussian", "rician") and args.method in (None, "bm3d", "bm4d", "vbm3d")
    if args.correlation and not (told and fits):
        raise ValueError(
            "--correlation needs --sigma, Gaussian or Rician noise, and bm3d, bm4d or vbm3d"
        )
    if "bayer" in args.noise and args.method in ("bm4d", "vbm3d"):
        raise ValueError(f"a mosaic is an image, so --noise bayer takes no --method {args.method}")
    if args.profile not in METHODS[args.method or "bm3d"].profiles:
        names = ", ".join(METHODS[args.method or "bm3d"].profiles)
        raise ValueError(f"--profile must be one of {names}, got {args.profile}")
    with_noise_models(nn.Identity(), args)  # which check their own arguments


def for_image(args: Namespace, image: Image, notes: list[str]) -> Namespace:
    """With the flags that the image's header implies."""
    if not (cells := image.extras.get(MOSAIC)):
        return args
    if cells != 4:
        raise ValueError(
            f"its {MOSAIC} has {cells} pixels, and not Bayer's four; demosaic it first"
        )
    if "bayer" not in args.noise:
        args = Namespace(**vars(args) | {"noise": ["bayer", *args.noise]})
        notes.append(f"its header names a {MOSAIC}, so it is denoised as with --noise bayer")
        check_options(args)
    return args


def spelt(args: Namespace, method: str) -> str:
    """The flags that say how an image was filtered."""
    given = vars(args) | {"method": method, "noise": ",".join(args.noise)}
    given["sigma"] = args.sigma and ",".join(f"{sigma:g}" for sigma in args.sigma)
    values = {name: given[name.replace("-", "_")] for name in _TOLD.split()}
    return " ".join(
        f"--{name} {value}" if isinstance(value, str | float) or name == "coils" else f"--{name}"
        for name, value in values.items()
        if value is not None and value is not False and (name, value) not in _USUAL
    )


def with_noise_models(model: nn.Module, args: Namespace) -> nn.Module:
    """The model within all that ``--noise`` names."""
    camera = {"gain": args.gain, "read_sigma": args.read_sigma, "offset": args.offset or 0.0}
    wrappers: dict[str, Callable[..., nn.Module]] = {
        "gaussian": lambda model: model,
        "poisson": partial(noise.PoissonGaussian, **camera),
        "rician": partial(noise.Rician, coils=1 if args.coils is None else args.coils),
        "impulse": noise.Impulse,
        "speckle": noise.Speckle,
        "bayer": noise.Bayer,
        "hot": noise.HotPixels,
        "clipped": noise.Clipped,
        "stripes": noise.Stripes,
    }
    for name in reversed(args.noise):
        model = wrappers[name](model)
    return model
