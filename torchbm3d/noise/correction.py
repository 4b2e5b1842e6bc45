"""The base class of the wrappers that correct one fault, and leave the noise to their denoiser."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..models import Denoiser
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import AnySigma, CallOptions, SigmaUnits
from ..tensors.ranges import Extremes
from .bayer import Bayer, mask_planes, woven
from .wrapper import Wrapper


class Correction(Wrapper):
    """Changes the denoiser's input or its result. Without the fault, it changes neither."""

    passes_on = True

    def forward(self, x: Tensor, sigma: AnySigma = None, *, mask: Mask | None = None) -> Tensor:
        """The estimate, with the shape and dtype of ``x``. ``sigma`` is for the denoiser."""
        real, options, span = self._read(x, mask, sigma)
        if not len(real):
            return x.clone()
        mosaic = any(isinstance(inner, Bayer) for inner in self._within())
        if not mosaic:  # a mosaic's sigma may be that of its planes, and Bayer checks it
            options = options.fitted(real.shape, x.dtype, real, x.ndim == real.ndim)
        if inputs.is_integer(x.dtype):  # the denoiser gets floats, and could not tell their units
            units: SigmaUnits = "8bit" if options.sigma_units == "8bit" else "data"
            white = options.data_range or float(torch.iinfo(x.dtype).max)
            options = replace(options, sigma_units=units, data_range=white)

        def denoise(z: Tensor) -> Tensor:
            if not isinstance(self.denoiser, (Denoiser, Wrapper)):
                return self.denoiser(z, *([] if options.sigma is None else [options.sigma]))
            masked = {} if options.mask is None else {"mask": options.mask}
            y: Tensor = self.denoiser(z, options, **masked)
            return y

        def denoise_planes(z: Tensor) -> Tensor:
            return Bayer.planes(denoise(woven(z, real)))

        with inputs.exact(real):
            if mosaic:
                valid = None if options.mask is None else mask_planes(options.mask)
                halved = replace(options, mask=valid, stats=options.stats.halved())
                y = woven(self._corrected(Bayer.planes(real), denoise_planes, halved, span), real)
            else:
                y = self._corrected(real, denoise, options, span)
            return self._restored(y, x, options)

    def _corrected(
        self, x: Tensor, denoise: Callable[[Tensor], Tensor], options: CallOptions, span: Extremes
    ) -> Tensor:
        """The estimate for real (B, C, *spatial), by one call of ``denoise``."""
        raise NotImplementedError
