"""Adds an fp32 error to a 16-bit prediction, so that a small one is not lost.

A latent keeps its prediction's type. Neighbouring bf16 values differ by up to 1 part in 128, and an error is often far
smaller. Rounding to the nearest value would then always give the prediction back, and inference would move nothing.
*Stochastic rounding* goes to the next value with a probability that makes the sum right on average.
"""

import zlib

import torch
from torch import Tensor

_EXPONENT_BITS = {torch.bfloat16: 0x7F80, torch.float16: 0x7C00}


def add_error(prediction: Tensor, error: Tensor, latent: str, sample_axis: int) -> Tensor:
    """Return `prediction + error` in the prediction's type.

    The random numbers follow from the latent's name, and are the same for each sample. So every pass rounds alike,
    wherever a sample lies in its batch, and no global generator is drawn from.
    """
    total = prediction + error
    if prediction.dtype not in _EXPONENT_BITS:
        return total.to(prediction.dtype)
    # The power of two at or below each value. Times eps, it is the gap to the next value.
    powers = (prediction.view(torch.int16) & _EXPONENT_BITS[prediction.dtype]).view(prediction.dtype)
    powers.nan_to_num_(posinf=0)  # an attention mask may hold infinities
    shape = [1 if axis == sample_axis else side for axis, side in enumerate(prediction.shape)]
    generator = torch.Generator(prediction.device).manual_seed(zlib.crc32(latent.encode()))
    half_gap = torch.finfo(prediction.dtype).eps / 2
    offsets = total.new_empty(shape).uniform_(-half_gap, half_gap, generator=generator)
    return total.addcmul_(powers, offsets).to(prediction.dtype)
