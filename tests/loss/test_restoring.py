"""Whatever a pass changes, a call of the loss changes once."""

import copy
import types
import warnings
from collections import Counter, defaultdict

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist import InputError, PredictiveCodingLoss
from tests.loss.support import METHODS, Net, batch, closure_of, distance, take_gradients


def assign(behind, ahead):
    behind.data = torch.lerp(ahead, behind, 0.9)


MOVES = {
    "assigned": assign,
    "in place": lambda behind, ahead: behind.lerp_(ahead, 0.1),
    "through data": lambda behind, ahead: behind.data.mul_(0.9).add_(ahead, alpha=0.1),
    "foreach": lambda behind, ahead: torch._foreach_lerp_([behind.data], [ahead], 0.1),
}


class Trailing(nn.Module):
    """Matches a copy of itself, which each pass moves a tenth of the way toward it."""

    def __init__(self, move):
        super().__init__()
        self.online, self.trailing, self.move = Net(), Net().requires_grad_(False), move

    def forward(self, x):
        with torch.no_grad():
            for behind, ahead in zip(self.trailing.parameters(), self.online.parameters(), strict=True):
                self.move(behind, ahead)
        return self.online(x) - self.trailing(x)


@pytest.mark.parametrize(("move", "is_compiled"), [*((move, False) for move in MOVES), ("through data", True)])
def test_a_momentum_encoder_moves_once_in_each_call(move, is_compiled):
    model = Trailing(MOVES[move]).double()
    plain = copy.deepcopy(model)
    if is_compiled:
        model.online.blocks[1].compile(backend="eager")
    criterion = PredictiveCodingLoss(model, "online.blocks.*")
    reference = PredictiveCodingLoss(plain.online)
    for seed in range(3):
        x, _ = batch(seed)
        criterion(lambda x=x: model(x).square().mean()).backward()
        plain(x)
        target = plain.trailing(x)
        reference(lambda x=x, target=target: F.mse_loss(plain.online(x), target)).backward()
        assert_close(model.state_dict(), plain.state_dict())
        assert distance(take_gradients(model), take_gradients(plain)) < 1e-10


def test_from_module_names_a_momentum_encoder_and_leaves_it_as_it_was():
    model = Trailing(assign)
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(UserWarning, match=r"trailing\.stem\.weight.*PredictiveCodingLoss"):
        pcn_dist.from_module(model, torch.randn(4, 4), at="online.blocks.*")
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_listed_objects_end_as_one_plain_pass_leaves_them(method):
    def run(call):
        torch.manual_seed(0)
        model, critic = Net().double(), nn.BatchNorm1d(3).double()
        log = types.SimpleNamespace(tokens=0, by_mode={"train": defaultdict(list)}, total=torch.zeros(()))
        counts = Counter(calls=5)
        generator = torch.Generator().manual_seed(1)
        x, y = batch()

        def closure():
            scores = model(x + torch.rand(4, generator=generator))
            log.tokens += len(x)
            log.by_mode["train"]["mean"].append(scores.mean().item())
            log.total += scores.detach().sum()
            counts["calls"] += 1
            return F.cross_entropy(critic(scores), y)

        criterion = PredictiveCodingLoss(model, method=method, steps=4, restore=[critic, log, counts, generator])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            for _ in range(2):
                call(criterion, closure).backward()
        return critic.state_dict(), vars(log), dict(counts), generator.get_state()

    assert_close(run(lambda criterion, closure: criterion(closure)), run(lambda criterion, closure: closure()))


@pytest.mark.parametrize(("restore", "message"), [(nn.Linear(1, 1), "a list of objects"), ([3], "look into a int")])
def test_what_cannot_be_restored_is_refused(restore, message):
    with pytest.raises(InputError, match=message):
        PredictiveCodingLoss(Net(), restore=restore)


def test_a_hook_that_keeps_a_blocks_output_keeps_its_latent():
    model = Net().double()
    x, _ = batch()
    PredictiveCodingLoss(model)(lambda: model.blocks[:2](model.stem(x)).square().mean()).backward()
    expected = take_gradients(model)
    kept = {}
    model.blocks[1].register_forward_hook(lambda module, args, output: kept.update(output=output))
    PredictiveCodingLoss(model)(lambda: (model(x), kept["output"].square().mean())[1]).backward()
    assert distance(take_gradients(model), expected) < 1e-12


def test_hidden_states_keep_their_latents_in_every_call():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2}
    model = transformers.LlamaModel(transformers.LlamaConfig(vocab_size=9, **sizes)).train()
    tokens = torch.randint(9, (2, 5))
    criterion = PredictiveCodingLoss(model)
    for _ in range(2):
        criterion(lambda: model(tokens, output_hidden_states=True).hidden_states[2].square().mean()).backward()
        assert [key for key in criterion.metrics if "/" in key] == ["energy/layers.0", "energy/layers.1"]


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("how", ["script", "trace", "one block"])
def test_torchscript_is_refused_by_name(how):
    model = Net()
    x, y = batch(dtype=torch.float32)
    if how == "one block":
        model.blocks[1] = torch.jit.script(model.blocks[1])
    else:
        layers = nn.Sequential(model.stem, model.blocks, model.head)
        model = torch.jit.script(layers) if how == "script" else torch.jit.trace(layers, x)
    at = "blocks.*" if how == "one block" else None
    with pytest.raises(InputError, match="TorchScript"):
        PredictiveCodingLoss(model, at)(closure_of(model, x, y))
    with pytest.raises(InputError, match="TorchScript"):
        pcn_dist.from_module(model, x, at=at)
