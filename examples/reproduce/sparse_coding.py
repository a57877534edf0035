"""An L1 prior on the latents makes oriented, localised filters of photographs (Olshausen and Field, 1996).

It needs scikit-image, for the lossless photographs that it carries.
"""

import shared
import skimage
import torch

import pcn_dist

SIDE, LATENTS, BATCH = 16, 100, 250
PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "grass", "gravel", "brick", "coins")

arguments = shared.parser(__doc__).parse_args()
torch.manual_seed(0)


def whitened(name):
    """With a flat spectrum up to a cut-off, and a variance of 0.1."""
    image = getattr(skimage.data, name)()
    grey = torch.tensor(skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255).float()
    frequency = torch.hypot(torch.fft.fftfreq(grey.shape[0])[:, None], torch.fft.fftfreq(grey.shape[1]))
    flat = torch.fft.ifft2(torch.fft.fft2(grey) * frequency * torch.exp(-((frequency / 0.4) ** 4))).real[8:-8, 8:-8]
    return flat / flat.std() * 0.1**0.5


def some_patches(windows):
    drawn = [own[tuple(torch.randint(side, (BATCH // len(windows) + 1,)) for side in own.shape[:2])] for own in windows]
    patches = torch.cat(drawn)[:BATCH].flatten(1)
    return patches - patches.mean(1, keepdim=True)


windows = [whitened(name).unfold(0, SIDE, 1).unfold(1, SIDE, 1) for name in PHOTOGRAPHS]
net = pcn_dist.build(
    SIDE**2, kind="unsupervised", hidden=[LATENTS], input_activation="identity", priors={"x1": {"l1": 0.5}}
)
inference = {"steps": 60, "rate": "auto", "start": "forward"}  # nothing predicts the latents, so they start at zero
trainer = pcn_dist.Trainer(net, inference=inference, learning={"rate": 0.01 * BATCH})
filters = net.down0.weight.data
for _ in range(2 if arguments.tiny else 600):
    filters /= filters.norm(dim=0)
    state = trainer.step(some_patches(windows))

print(f"{(state.latents[0] != 0).float().mean():.1%} of the latents are active")
tiles = (filters / filters.abs().amax(0)).T.reshape(5, 20, SIDE, SIDE)
shared.write_tiles(arguments.out / "sparse_coding.png", (tiles + 1) / 2)
