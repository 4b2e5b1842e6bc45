"""Which format a file has: by its content to read it, and by its name to write it."""

import bz2
import gzip
from functools import partial
from pathlib import Path
from typing import IO, Any

from .image import FileError

# A module's name: the format's, its extensions, and an offset and the bytes that may stand there.
FORMATS: dict[str, tuple[str, str, dict[int, tuple[bytes, ...]]]] = {
    "dicom": ("DICOM", ".dcm .dicom .ima", {128: (b"DICM",)}),
    "png": ("PNG", ".png", {0: (b"\x89PNG",)}),
    "jpeg": ("JPEG", ".jpg .jpeg .mpo", {0: (b"\xff\xd8\xff",)}),
    "tiff": ("TIFF", ".tif .tiff", {0: (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")}),
    "webp": ("WebP", ".webp", {8: (b"WEBP",)}),
    "npy": ("NPY", ".npy", {0: (b"\x93NUMPY",)}),
    "fits": ("FITS", ".fits .fit .fts .fz", {0: (b"SIMPLE  =",)}),
    "nifti": ("NIfTI", ".nii .hdr .img", {344: (b"n+1", b"ni1"), 4: (b"n+2", b"ni2")}),
    "mrc": ("MRC", ".mrc .mrcs .map .rec .st .ali", {208: (b"MAP",)}),
    "bmp": ("BMP", ".bmp", {0: (b"BM",)}),
    "mgh": ("MGH", ".mgz .mgh", {}),
    "zarr": ("Zarr", ".zarr", {}),
}
EXTENSIONS = {ending: kind for kind, entry in FORMATS.items() for ending in entry[1].split()}
# How a whole file may be compressed: its further extension, its start, and what opens it.
_PACKED: dict[str, tuple[bytes, Any]] = {
    ".gz": (b"\x1f\x8b", partial(gzip.open, compresslevel=1)),
    ".bz2": (b"BZh", bz2.open),
}
_PACKABLE = ".dcm .fits .fit .fts .nii .mrc .mrcs .map"
EXTENSIONS |= {own + end: EXTENSIONS[own] for own in _PACKABLE.split() for end in _PACKED}
RAW = (
    "camera raw, which the command does not read; open it with rawpy, and give the mosaic to "
    "torchbm3d.noise.Bayer"
)
_RAW_ENDINGS = ".dng .cr2 .cr3 .crw .nef .nrw .arw .orf .rw2 .raf .pef .srw"
# Formats that are not read: their extensions, how they start, and what opens them.
_OTHERS = {
    "HDF5": (".h5 .hdf5 .hdf .nxs .ims .emd .hspy", b"\x89HDF", "h5py"),
    "NetCDF": (".nc", b"CDF\x01", "xarray"),
    "MATLAB": (".mat", b"MATLAB", "scipy.io"),
    "NPZ": (".npz", None, "numpy.load"),
    "Zeiss CZI": (".czi", b"ZISRAWFILE", "czifile"),
    "Nikon ND2": (".nd2", b"\xda\xce\xbe\x0a", "nd2"),
    "Leica LIF": (".lif", None, "liffile"),
    "Olympus OIF": (".oif .oib", None, "oiffile"),
    "DigitalMicrograph": (".dm3 .dm4", None, "rosettasciio"),
    "TIA": (".ser .emi", None, "rosettasciio"),
    "NRRD": (".nrrd .nhdr", b"NRRD", "pynrrd"),
    "MetaImage": (".mha .mhd", b"ObjectType", "SimpleITK"),
    "MINC": (".mnc", None, "nibabel"),
    "ENVI": ("", b"ENVI", "spectral"),
    "Radiance HDR": ("", b"#?R", "imagecodecs"),
    "OpenEXR": (".exr", b"v/1\x01", "OpenEXR"),
    "GIF": (".gif", b"GIF8", "Pillow"),
    "Netpbm": (".pbm .pgm .ppm .pnm", None, "Pillow"),
    "Photoshop": (".psd", b"8BPS", "psd-tools"),
    "JPEG 2000": (".jp2 .j2k", b"\0\0\0\x0cjP", "imagecodecs"),
    "JPEG XL": (".jxl", b"\xff\x0a", "imagecodecs"),
    "AVIF": (".avif", None, "imagecodecs"),
    "HEIF": (".heic .heif", None, "pillow-heif"),
    "video": (".mp4 .mov .avi .mkv .webm", None, "imageio"),
}


def extension(path: Path) -> str | None:
    """The known extension that a name ends in, in lower case."""
    return next((known for known in EXTENSIONS if path.name.lower().endswith(known)), None)


def is_zarr(path: Path) -> bool:
    """Whether this folder is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_dicom(path: Path) -> bool:
    """By its content, since DICOM files have any name."""
    try:
        return path.is_file() and sniff(path) == "dicom"
    except (FileError, OSError, EOFError):
        return False


def opened(path: Path) -> IO[bytes]:
    """For reading, through gzip or bzip2 if its content asks for that."""
    with path.open("rb") as file:
        start = file.read(3)
    opener = next((how for mark, how in _PACKED.values() if start.startswith(mark)), open)
    stream: IO[bytes] = opener(path, "rb")
    return stream


def created(path: Path) -> IO[bytes]:
    """For writing, through gzip or bzip2 if its name asks for that."""
    ending = path.suffix.lower().replace("mgz", "gz")
    stream: IO[bytes] = _PACKED.get(ending, (b"", open))[1](path, "wb")
    return stream


def with_ending(path: Path, ending: str) -> Path:
    """The file of this extension beside it, in the case of its own."""
    return path.with_suffix(ending.upper() if path.suffix.isupper() else ending)


def unread(path: Path, start: bytes = b"") -> str | None:
    """What a file is, and what opens it, if its name or its start is of a format not read here."""
    if path.suffix.lower() in _RAW_ENDINGS.split():
        return RAW
    if path.suffix.lower() in (".par", ".rec") and with_ending(path, ".par").is_file():
        return "Philips PAR/REC, which the command does not read; nibabel opens it"
    for name, (endings, signature, library) in _OTHERS.items():
        if path.suffix.lower() in endings.split() or (signature and start.startswith(signature)):
            return f"{name}, which the command does not read; {library} opens it"
    return None


def sniff(path: Path) -> str:
    """The key in FORMATS of this file."""
    if is_zarr(path):
        return "zarr"
    if unread(path) == RAW:  # most look like TIFF, with a preview as their first page
        raise FileError(f"it is {RAW}")
    if extension(path) == ".img" and with_ending(path, ".hdr").is_file():
        path = with_ending(path, ".hdr")
    with opened(path) as file:
        start = file.read(348)
    for kind, (_, _, signatures) in FORMATS.items():
        if any(start.startswith(options, offset) for offset, options in signatures.items()):
            return kind
    if other := unread(path, start):
        raise FileError(f"it is {other}")
    if extension(path) == ".img":
        raise FileError(f"its header, {with_ending(path, '.hdr').name}, is missing")
    named = EXTENSIONS.get(extension(path) or "")
    if start and (named in ("mgh", "mrc", "dicom") or extension(path) == ".hdr"):
        return named or ""  # these need have no signature
    names = ", ".join(sorted((name for name, *_ in FORMATS.values()), key=str.upper))
    raise FileError(f"it is none of {names}" if start else "it is empty")
