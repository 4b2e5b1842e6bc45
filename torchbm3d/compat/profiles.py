"""The stages and the profiles of the reference packages, with their names and values."""

import enum
from typing import Any

Triple = tuple[int, int, int]


class BM3DStages(enum.Enum):
    """Which steps to run. For the second alone, pass the pilot in place of a stage."""

    HARD_THRESHOLDING = 1
    WIENER_FILTERING = 2
    ALL_STAGES = 3


class BM4DStages(enum.Enum):
    """As :class:`BM3DStages`."""

    HARD_THRESHOLDING = 1
    WIENER_FILTERING = 2
    ALL_STAGES = 3


class _Profile:
    beta: float = 2.0
    beta_wiener: float = 2.0
    mu2: float | None = None
    filter_strength: float = 1
    sharpen_alpha: float = 1
    denoise_residual: bool = False
    residual_thr: float = 3
    max_pad_size: Any = None
    num_threads: int = 0
    print_info: bool = False
    mu2_re: float | None = None
    dec_level: int = 0
    gamma: float = 3.0
    k: int = 4

    def __setattr__(self, name: str, value: Any) -> None:
        if not hasattr(self, name):  # or a misspelt setting would do nothing
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        super().__setattr__(name, value)

    def get_block_size(self, mode: enum.Enum) -> Any:
        """The side of a patch in this stage."""
        return self._of("bs", mode)

    def get_step_size(self, mode: enum.Enum) -> Any:
        """The spacing of reference patches in this stage."""
        return self._of("step", mode)

    def get_search_window(self, mode: enum.Enum) -> Any:
        """The search window of this stage."""
        return self._of("search_window", mode)

    def get_max_3d_size(self, mode: enum.Enum) -> Any:
        """The members of a group in this stage."""
        name = "max_3d_size" if hasattr(self, "max_3d_size_ht") else "max_stack_size"
        return self._of(name, mode)

    def get_block_threshold(self, mode: enum.Enum) -> Any:
        """The distance at which the reference cuts a group in this stage."""
        return getattr(self, "tau_match" if mode.value == 1 else "tau_match_wiener")

    def _of(self, name: str, mode: enum.Enum) -> Any:
        return getattr(self, name + ("_ht" if mode.value == 1 else "_wiener"))


class BM3DProfile(_Profile):
    """The profile "np". Set attributes on an instance, and pass that as ``profile``."""

    transform_2d_ht_name: str = "bior1.5"
    transform_2d_wiener_name: str = "dct"
    transform_3rd_dim_name: str = "haar"
    bs_ht: int = 8
    step_ht: int = 3
    max_3d_size_ht: int = 16
    search_window_ht: int = 39
    bs_wiener: int = 8
    step_wiener: int = 3
    max_3d_size_wiener: int = 32
    search_window_wiener: int = 39
    lambda_thr3d: float | None = None
    lambda_thr3d_re: float | None = None
    tau_match: float = 3000
    tau_match_wiener: float = 400
    nf: int = 32


class BM3DProfileRefilter(BM3DProfile):
    """The profile "refilter": a second pass on the residual."""

    denoise_residual = True


class BM3DProfileLC(BM3DProfile):
    """Low complexity: fewer references, and a smaller search."""

    step_ht, step_wiener, max_3d_size_wiener = 6, 5, 16
    search_window_ht = search_window_wiener = 25


class BM3DProfileVN(BM3DProfile):
    """The profile "vn", for very strong noise."""

    step_ht, max_3d_size_ht, lambda_thr3d = 4, 32, 2.8
    bs_wiener, step_wiener, tau_match_wiener = 11, 6, 3500


class BM3DProfileVNOld(BM3DProfile):
    """The profile "vn_old": that of the 2007 paper for very strong noise."""

    transform_2d_ht_name, bs_ht, step_ht, lambda_thr3d, tau_match = "dct", 12, 4, 2.8, 5000
    bs_wiener, step_wiener, tau_match_wiener = 11, 6, 3500


class BM3DProfileHigh(BM3DProfile):
    """The profile "high": more references."""

    step_ht, lambda_thr3d, beta, dec_level = 2, 2.5, 2.5, 1
    step_wiener, beta_wiener = 2, 1.5


class BM3DProfileDeb(BM3DProfile):
    """The profile "deb", which was made for deblurring."""

    transform_2d_ht_name, lambda_thr3d = "dst", 2.9
    step_wiener, max_3d_size_wiener, tau_match_wiener, beta_wiener = 2, 16, 800, 0


class BM4DProfile(_Profile):
    """The profile "np" for volumes. A search window is given by its radius along each axis."""

    transform_local_ht_name: str = "bior1.5"
    transform_local_wiener_name: str = "dct"
    transform_nonlocal_name: str = "haar"
    bs_ht: Triple = (4, 4, 4)
    step_ht: Triple = (3, 3, 3)
    max_stack_size_ht: int = 16
    search_window_ht: Triple = (7, 7, 7)
    bs_wiener: Triple = (5, 5, 5)
    step_wiener: Triple = (3, 3, 3)
    max_stack_size_wiener: int = 32
    search_window_wiener: Triple = (7, 7, 7)
    lambda_thr: float | None = None
    lambda_thr_re: float | None = None
    tau_match: float = 2.9527
    tau_match_wiener: float = 0.7689
    min_3d_size_ht: int = 2
    min_3d_size_wiener: int = 2
    nf: Triple = (16, 16, 16)
    sharpen_alpha_3d: float = 1
    adjust_complex_params: bool = False
    split_block_extraction: tuple[bool, bool, bool] = (False, False, False)

    def set_sharpen(self, sharpen_alpha: float) -> None:
        """Set both ``sharpen_alpha`` and ``sharpen_alpha_3d``."""
        self.sharpen_alpha = self.sharpen_alpha_3d = sharpen_alpha


class BM4DProfileRefilter(BM4DProfile):
    """The profile "refilter" for volumes."""

    denoise_residual = True


class BM4DProfileLC(BM4DProfile):
    """Low complexity: a smaller search, and smaller groups."""

    search_window_ht = search_window_wiener = (4, 4, 4)
    max_stack_size_wiener = 16


class BM4DProfileComplex(BM4DProfile):
    """With Fourier transforms across a cube."""

    transform_local_ht_name = transform_local_wiener_name = "fft"
    adjust_complex_params = True


class BM4DProfile2D(BM4DProfile):
    """The profile "8x8": flat patches, which are searched for across slices too."""

    bs_ht = bs_wiener = (8, 8, 1)
    step_ht = step_wiener = (3, 3, 1)
    tau_match_wiener = 0.3937


class BM4DProfile2DRefilter(BM4DProfile2D):
    """The profile "8x8refilter"."""

    denoise_residual = True


class BM4DProfile2DComplex(BM4DProfile2D, BM4DProfileComplex):
    """Flat patches with Fourier transforms."""


class BM4DProfileBM3D(BM4DProfile2D):
    """Flat patches with the wide search of BM3D."""

    search_window_ht = search_window_wiener = (19, 19, 1)
    nf = (32, 32, 1)


class BM4DProfileBM3DComplex(BM4DProfileBM3D, BM4DProfileComplex):
    """That, with Fourier transforms across a patch."""
