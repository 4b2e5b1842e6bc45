"""Random scenes, and what random instruments make of them. Images are (3, H, W), about 0 to 1.

An instrument returns the noisy image, and the one that it would give without noise. It looks at
``x``, or else at a scene of its own choice.
"""

import io

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor

SIDE = 256
Pair = tuple[Tensor, Tensor]
# Each photograph as it is, and with its own faint noise removed.
Photos = list[tuple[Image.Image, Image.Image]]
_YCC = torch.tensor([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])


def between(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_between(low: float, high: float) -> float:
    return low * (high / low) ** between(0, 1)


def chance(probability: float) -> bool:
    return between(0, 1) < probability


def pick(options):
    return options[int(torch.randint(len(options), ()))]


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.flatten(1)).view(x.shape)


def frequencies(x: Tensor) -> Pair:
    return torch.fft.fftfreq(x.shape[-2])[:, None], torch.fft.rfftfreq(x.shape[-1])


def filtered(x: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * response, x.shape[-2:])


def bell(x: Tensor, width: float) -> Tensor:
    """The frequency response of a Gaussian blur."""
    return torch.exp(-2 * (np.pi * width * torch.hypot(*frequencies(x))) ** 2)


def blur(x: Tensor, width: float) -> Tensor:
    return filtered(x, bell(x, width))


def smooth_field(cells: int = 3) -> Tensor:
    return F.interpolate(torch.randn(1, 1, cells, cells), (SIDE, SIDE), mode="bicubic")[0]


def as_tensor(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(image)).permute(2, 0, 1).contiguous() / 255


def crop(photos: Photos, least: float = 0.35, most: float = 1.3, cleaned: float = 0.3) -> Tensor:
    """Part of a photograph, at a random zoom, turned and mirrored."""
    photo = pick(photos)[chance(cleaned)]
    zoom = 1 if most >= 1 and chance(0.2) else log_between(least, most)
    side = min(round(SIDE / zoom), *photo.size)
    x, y = (int(between(0, n - side)) for n in photo.size)
    part = photo.crop((x, y, x + side, y + side))
    if side < SIDE:  # enlarged in floats, where rounding adds no noise of its own
        image = F.interpolate(as_tensor(part)[None], (SIDE, SIDE), mode="bicubic")[0]
    else:
        image = as_tensor(part.resize((SIDE, SIDE), Image.LANCZOS))
    image = image.rot90(pick(range(4)), (1, 2)).clamp(0, 1)
    return image.flip(2) if chance(0.5) else image


def phantom() -> Tensor:
    """Ellipses and lines of constant value."""
    image = Image.new("RGB", (SIDE, SIDE))
    draw, size = ImageDraw.Draw(image), log_between(8, 120)
    for _ in range(int(log_between(2, 3000 / size))):
        x, y, colour = (
            between(-20, SIDE),
            between(-20, SIDE),
            tuple(torch.randint(256, (3,)).tolist()),
        )
        box = (x, y, x + between(2, size), y + between(2, size))
        pick([draw.ellipse, draw.ellipse, draw.rectangle, draw.line])(box, fill=colour)
    return blur(as_tensor(image), between(0.5, 2)) if chance(0.5) else as_tensor(image)


def specimen(photos: Photos) -> Tensor:
    """Bright, textured things on a dark ground."""
    x = crop(photos)
    if chance(0.4):
        x = (x - blur(x, between(2, 8))).abs()
    if chance(0.6):
        x = (x + between(0, 0.5) * x.mean()) * phantom().clamp(0, 1)
    x = blur(x ** between(1, 2.5), between(0.4, 2)).clamp_min(0)
    return x / x.amax((1, 2), True).clamp_min(1e-3) + log_between(0.002, 0.2)


def scene(photos: Photos, cleaned: float = 0.3) -> Tensor:
    if chance(0.12):
        return phantom() + between(0, 0.2) * crop(photos) * chance(0.6)
    if chance(0.1):
        return specimen(photos)
    if chance(0.02):
        return 0.5 + smooth_field().expand(3, -1, -1) * between(0, 0.1) * chance(0.5)
    x = crop(photos, cleaned=cleaned)
    if chance(0.2):  # a photograph that is textured all over
        other = crop(photos, 0.35, 0.7).mean(0, keepdim=True)
        x = x + between(0.2, 1) * (other - blur(other, between(1, 6)))
    return x.mean(0).expand(3, -1, -1) if chance(0.1) else x


def random_response(x: Tensor) -> Tensor:
    """How an instrument's filters and reconstruction colour its noise."""
    fy, fx = frequencies(x)
    angle = between(0, np.pi) if chance(0.3) else pick([0, np.pi / 2])
    u, v = fx * np.cos(angle) + fy * np.sin(angle), fy * np.cos(angle) - fx * np.sin(angle)
    stretch = 1 if chance(0.6) else log_between(0.1, 1)
    radius, edge = torch.hypot(u, stretch * v), between(0.2, 0.7)
    gauss = torch.exp(-2 * (np.pi * log_between(0.35, 2) * radius) ** 2)
    window = torch.cos(np.pi / 2 * (radius / edge).clamp_max(1)).clamp_min(0) ** between(0.3, 2)
    box = [torch.sinc(f * n) / torch.sinc(f) for f in (fy, fx) for n in [pick([2, 3, 4, 5])]]
    response = pick(
        [
            gauss,
            gauss,
            window,
            (radius + 0.01).sqrt() * pick([window, gauss]),  # filtered back-projection
            (radius + log_between(0.01, 0.1)) ** -between(0.2, 1),
            (u.abs() < edge) * (v.abs() < between(0.25, 0.6)) * gauss ** between(0, 0.3),  # MRI
            torch.sinc(u * between(2, 24)),  # streaks
            torch.sinc(u * between(2, 20)) / torch.sinc(u.abs().clamp_max(0.5)),
            box[0] * box[1] if chance(0.6) else box[0].expand_as(radius),
            (1 + between(0.5, 3) * (1 - bell(x, between(0.6, 2)))) * gauss ** between(0, 0.5),
            torch.exp(-(((radius - between(0.1, 0.4)) / between(0.04, 0.15)) ** 2)),
        ]
    )
    response = response / response.square().mean().sqrt()
    return (response.square() + log_between(1e-3, 1) * chance(0.35)).sqrt()


def coloured_noise(x: Tensor, response: Tensor) -> Tensor:
    noise = filtered(torch.randn_like(x), response)
    if chance(0.06):  # a sensor's rows or columns
        noise += torch.randn(3, *pick([(SIDE, 1), (1, SIDE)])) * between(0.05, 0.5) * noise.std()
    return noise / noise.std()


def strength(x: Tensor) -> Tensor:
    """A sigma for each channel, mostly the same one."""
    unequal = torch.exp(torch.randn(3, 1, 1) * 0.7 * chance(0.2))
    return log_between(*pick([(1.5, 80), (8, 50)])) / 255 * unequal


def stored(noisy: Tensor, clean: Tensor, clip: bool) -> Pair:
    """Perhaps rounded, and perhaps with the background set to zero."""
    if clip:
        noisy, clean = noisy.clamp(0, 1), clean.clamp(0, 1)
    if chance(0.5):
        noisy = (noisy * 255).round() / 255
    if chance(0.08):
        inside = smooth_field(pick([3, 5])) > between(-0.5, 0.5)
        noisy, clean = noisy * inside, clean * inside
    return noisy, clean


def noiseless(photos: Photos, x: Tensor | None = None) -> Pair:
    if x is None:
        x = scene(photos, cleaned=0.5) if chance(0.4) else crop(photos, 0.3, 0.8)
    return x, x


def white(photos: Photos, x: Tensor | None = None) -> Pair:
    x = scene(photos) if x is None else x
    return stored(x + strength(x) * torch.randn_like(x), x, False)


def uneven(photos: Photos, x: Tensor | None = None) -> Pair:
    """Noise that follows place, smoothly or in steps."""
    x = scene(photos) if x is None else x
    v, u = torch.meshgrid(
        *[torch.linspace(-1, 1, SIDE) + between(-0.3, 0.3) for _ in "vu"], indexing="ij"
    )
    bars, field = pick([u, v]).abs() > between(0.5, 0.9), smooth_field(pick([2, 3, 4]))[0]
    step = pick([bars, bars, u > between(-0.5, 0.5), field > 0]).float()
    shape = pick([step, step, u**2 + v**2, u**2 + v**2, pick([u, v]), field])
    shape = (shape - shape.min()) / (shape.max() - shape.min() + 1e-9)
    factor = log_between(1.8, 8) ** (shape * pick([-1, 1]))
    if chance(0.15):  # a letterbox
        x, factor = (
            torch.where(bars, between(0, 0.1), x),
            torch.where(bars, log_between(0.02, 0.4), 1),
        )
    noise = coloured_noise(x, random_response(x) if chance(0.15) else torch.ones(())) * factor
    return stored(x + strength(x) * between(0.5, 1) * noise / noise.std(), x, chance(0.2))


def scanner(photos: Photos, x: Tensor | None = None) -> Pair:
    """Noise of any spectrum, which may follow brightness or place."""
    x = scene(photos) if x is None else x
    coloured = chance(0.8)
    response = random_response(x) if coloured else torch.ones(())
    x = blur(x, between(0.4, 1.5)) if chance(0.3) else x
    noise, sigma = coloured_noise(x, response), strength(x) * between(0.4, 1)
    if chance(0.15):
        noise = noise * between(0, 1) + coloured_noise(x, random_response(x))[:1]
    if chance(0.15):
        sigma = sigma * torch.exp(smooth_field() * between(0, 0.35))
    if chance(0.2 if coloured else 0.4):
        light = (x if chance(0.8) else 1 - x).clamp_min(0) + log_between(0.02, 0.5)
        sigma = sigma * (light / light.mean()) ** between(0.3, 1)
    elif chance(0.12 if coloured else 0.5):  # magnitude MRI
        noisy = torch.hypot(x + sigma * noise, sigma * coloured_noise(x, response))
        return stored(noisy, (x**4 + 2 * (x * sigma) ** 2 + 2.47 * sigma**4) ** 0.25, False)
    return stored(x + sigma * noise, x, not coloured or chance(0.3))


def microscope(photos: Photos, x: Tensor | None = None) -> Pair:
    """Photons and read noise, perhaps spread by the detector."""
    if x is None:
        x = specimen(photos) if chance(0.75) else scene(photos).clamp_min(0)
    x, photons = x * log_between(0.3, 1.5), log_between(8, 1500)
    noise = torch.poisson(x * photons) / photons - x
    if chance(0.4):  # a multiplier's gain varies from photon to photon
        noise = noise + torch.randn_like(x) * ((x + noise).clamp_min(0) / photons).sqrt() * between(
            0, 0.7
        )
    noise = noise + torch.randn_like(x) * log_between(0.05, 8) / photons * chance(0.7)
    if chance(0.4):
        response = random_response(x)
        noise = filtered(noise, response / response.square().mean().sqrt())
    dark = between(0, 0.05)
    return stored(x + noise + dark, x + dark, chance(0.7))


def skewed(photos: Photos, x: Tensor | None = None) -> Pair:
    """Noise that is far from Gaussian: a few photons, speckle or its logarithm, or other tails."""
    x = (scene(photos) if x is None else x).clamp_min(0)
    if chance(0.45):
        photons = log_between(0.2, 10)
        return torch.poisson(x * photons) / (photons + 3), x * photons / (photons + 3)
    if chance(0.2):
        tails = pick([torch.rand_like(x) - 0.5, torch.rand_like(x).logit(1e-6)])
        return stored(x + strength(x) * tails / tails.std(), x, False)
    response = bell(x, between(0.4, 1.2) * chance(0.4))
    parts = [filtered(torch.randn_like(x), response) ** 2 for _ in range(pick([2, 2, 4, 8, 16]))]
    speckle = sum(parts) / sum(parts).mean()
    if chance(0.3):  # layers above a floor of noise, compressed for display as in OCT
        layers = x * blur((smooth_field(pick([3, 6])) > between(-0.5, 0.8)).float(), 2).abs()
        root = between(0.2, 0.5)
        mean = (layers + log_between(0.003, 0.1)) ** root / 1.5
        return mean * speckle**root / (speckle**root).mean(), mean
    if chance(0.5):
        return (x + 0.02).log() / 8 + (speckle.log() - speckle.log().mean()) / 8, (
            x + 0.02
        ).log() / 8
    speckle = speckle ** pick([1, 0.5])
    return x * speckle / speckle.mean() / 2, x / 2


def coherent(photos: Photos, x: Tensor | None = None) -> Pair:
    """Speckle above the detector's white noise, shown as a root, as in OCT and ultrasound."""
    if x is None:
        tissue = blur((smooth_field(pick([3, 6])) > between(-0.8, 0.5)).float(), between(1, 8))
        x = tissue * blur(crop(photos, 0.7, 4), between(0.5, 3))
    echo = log_between(5, 300) ** x.clamp(0, 1) - 1
    fy, fx = frequencies(x)
    response = torch.exp(-20 * ((between(0.2, 1.3) * fy) ** 2 + (between(0.2, 1.3) * fx) ** 2))
    parts = [echo.sqrt() * coloured_noise(x, response) + torch.randn_like(x) for _ in "ri"]
    root, black = between(0.03, 0.4), log_between(0.003, 0.1)

    def shown(power: Tensor) -> Tensor:
        return (power.clamp_min(black) ** root - black**root) / (1000**root - black**root)

    quantiles = -torch.linspace(1 / 64, 63 / 64, 32).log()  # the power is exponential
    return shown(sum(p**2 for p in parts) / 2), sum(shown((echo + 1) * q) for q in quantiles) / 32


def demosaic(raw: Tensor, sharp: bool) -> Tensor:
    """Sample three channels through a Bayer mosaic, and interpolate them again."""
    sites = torch.zeros_like(raw)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    cy, cx = (torch.cos(2 * np.pi * f) for f in frequencies(raw))
    tent = (1 + cy) * (1 + cx)
    if not sharp:
        return filtered(raw * sites, torch.stack([tent, 1 + (cy + cx) / 2, tent]))
    green = filtered(raw[1] * sites[1], 1 + (cy + cx) / 2)
    others = (raw * sites)[::2].sum(0)
    green = green + filtered(others, (1 - (cy**2 + cx**2) / 2) / 2) * (1 - sites[1])
    return green + filtered((raw - green) * sites, tent)


def jpeg(x: Tensor, quality: int, subsampling: int) -> Tensor:
    file = io.BytesIO()
    pixels = (x.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return as_tensor(Image.open(file))


def photograph(x: Tensor, photons: float, tidy: bool = True) -> Pair:
    """A camera: sensor, demosaicing, colour matrix, tone curve; if tidy, clean-up and JPEG."""
    leak = torch.rand(3, 3) * between(0, 0.35) + torch.eye(3)
    leak = leak / leak.sum(1, keepdim=True)
    balance = torch.tensor([between(1.2, 2.4), 1, between(1.2, 2.4)]).view(3, 1, 1)
    gamma, toe, sharp = between(1.8, 2.4), log_between(0.003, 0.08), chance(0.75)
    black, read = toe ** (1 / gamma), log_between(0.5, 5)
    top = (1 + toe) ** (1 / gamma) - black
    light = mix(leak, (x.clamp(0, 1) * top + black) ** gamma - toe).clamp_min(0)
    noise = torch.randn_like(x) * (light * photons / balance + read**2).sqrt() * balance / photons
    soften = bell(x, between(0.2, 0.8) * chance(0.7))
    sharpen = 1 + between(0, 1.5) * chance(0.6) * (1 - bell(x, between(0.7, 1.6)))
    spread, rest = log_between(0.6, 4) * chance(0.85), between(0.2, 1)
    colour = rest * bell(x, spread) + (1 - rest) * bell(
        x, spread / 3 if chance(0.5) else 2 * spread
    )
    smoothing, radius = between(0.2, 0.9) * chance(0.55), between(0.7, 2.5)
    results, limit = [], None
    for raw in (light + noise, light):
        linear = mix(leak.inverse(), demosaic(raw, sharp))
        ycc = mix(_YCC, ((linear.clamp_min(0) + toe) ** (1 / gamma) - black) / top)
        if smoothing and tidy:  # the camera's own denoiser, which spares edges
            detail = ycc[0] - blur(ycc[0], radius)
            limit = 3 * detail.abs().median() if limit is None else limit
            ycc[0] -= smoothing * detail * torch.exp(-((detail / (limit + 1e-6)) ** 2) / 4)
        ycc = filtered(ycc, torch.stack([soften * sharpen, colour, colour])) if tidy else ycc
        results.append(mix(_YCC.inverse(), ycc).clamp(0, 1))
    noisy, clean = results
    if chance(0.25) or not tidy:
        return (noisy * 255).round() / 255, clean
    quality = int(between(90, 100) if chance(0.65) else between(70, 90))
    return jpeg(noisy, quality, pick([0, 1, 2])), clean


def phone(photos: Photos, x: Tensor | None = None) -> Pair:
    """A small sensor in dim light."""
    x = crop(photos, 1, 4, 1) * between(0.3, 1.5) if x is None else x
    return photograph(x, log_between(6, 100))


def developed(photos: Photos, x: Tensor | None = None) -> Pair:
    """A small sensor's raw file, developed with all its noise."""
    if x is None:
        x = blur(crop(photos, 1.5, 8) if chance(0.9) else phantom(), between(0.5, 2))
        x = (x + between(0, 0.15)) * torch.empty(3, 1, 1).uniform_(0.5, 1.3) * between(0.3, 1.2)
        grain = blur(torch.randn_like(x[0]), between(0.7, 2))  # of paper, cloth or stone
        x = x * (1 + grain / grain.std() * log_between(0.01, 0.1) * chance(0.25))
    return photograph(x, log_between(8, 1000), tidy=False)


def camera(photos: Photos, x: Tensor | None = None) -> Pair:
    if x is None:  # a sensor of many megapixels resolves more than its lens does
        x = (
            crop(photos, 0.6, 4, 0.9)
            if chance(0.85)
            else phantom() * 0.8 + 0.2 * crop(photos, 2, 4, 1)
        )
        x = blur(x, log_between(0.3, 2.5) * chance(0.6)).clamp(0, 1)
    if chance(0.15):  # white noise that was compressed
        noisy = x + log_between(3, 25) / 255 * torch.randn_like(x)
        return jpeg(noisy, int(between(65, 96)), pick([0, 2, 2])), x
    return photograph(x ** log_between(0.7, 2) * between(0.5, 1.1), log_between(60, 6000))
