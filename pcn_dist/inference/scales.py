"""Two scales that let one setting suit any model: the size of a latent, and the β that a loss can bear."""

import torch
from torch import Tensor


def size_of(latent: Tensor) -> Tensor:
    """Return the root mean square of each sample or, in [samples, tokens, width], of each token.

    A *relative* error is measured in this unit. Without it, a small latent before a normalisation would have a large
    gradient, and so would absorb nearly all of the loss's pull.
    """
    squares = latent.square()
    if latent.dim() == 3:
        squares = squares.mean(2, keepdim=True)
    elif latent.dim() > 1:
        squares = squares.mean(list(range(1, latent.dim())), keepdim=True)
    # The square of an attention mask can overflow.
    return squares.sqrt().nan_to_num(torch.nan, posinf=1).clamp_min(1e-6)


def within_reach(beta: Tensor, reach: float, loss: Tensor, squared_gradient: Tensor) -> Tensor:
    """Lower β until the errors absorb at most the share `reach` of the loss.

    To first order they absorb β |∇loss|², where `squared_gradient` is |∇loss|² over all latents.

    β is the weight of the loss in the energy. The errors *absorb* as much of the loss as it falls by when they move
    the latents.
    """
    factor = reach * loss.abs() / (beta.abs() * squared_gradient)
    return beta * factor.nan_to_num(1).clamp(1e-12, 1)
