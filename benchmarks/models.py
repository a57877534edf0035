"""A model for the benchmarks that is made of torch's own layers."""

from torch import Tensor, nn


class Encoder(nn.Module):
    """A causal stack of `TransformerEncoderLayer`s, with their default dropout."""

    def __init__(self, classes: int, context: int, layers: int = 5, width: int = 192) -> None:
        super().__init__()
        self.embedding = nn.Embedding(classes, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, batch_first=True) for _ in range(layers)
        )
        self.head = nn.Linear(width, classes)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1], device=tokens.device)
        hidden = self.embedding(tokens)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(hidden)
