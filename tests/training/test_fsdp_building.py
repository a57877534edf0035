"""Building a model that no rank holds whole: in a file on rank 0, and on the meta device elsewhere."""

import copy
import os
from functools import partial

import psutil
import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close

from pcn_dist.module.fsdp import paging
from pcn_dist.module.fsdp.twins import weights_on_meta
from tests.support import pretrained
from tests.support.hooks import page_every_weight
from tests.support.processes import train_on
from tests.support.runs import train, weights
from tests.support.sharded_models import TiedGPT
from tests.training.test_fsdp import FSDP


def large_layers():
    """64 MiB of weights. Half of the layers are copies, as those of torch's own transformer are."""
    torch.manual_seed(0)
    layers = [nn.Linear(1024, 1024) for _ in range(8)]
    model = nn.Sequential(*layers, *map(copy.deepcopy, layers))
    for layer in model:
        nn.init.trunc_normal_(layer.weight, std=0.03)
    return model


@pytest.mark.skipif(not psutil.LINUX, reason="it reads the process's mappings")
def test_a_paged_model_has_the_usual_weights_and_none_stays_in_memory(monkeypatch):
    monkeypatch.setattr(paging, "_BYTES_IN_MEMORY", 0)
    inputs = torch.randn(2, 1024)
    with paging.WeightFile().paging():
        model = large_layers()
        outputs = model(inputs)
    spans = [([int(end, 16) for end in part.addr.split("-")], part) for part in psutil.Process().memory_maps(False)]
    homes = {part for layer in model for (start, stop), part in spans if start <= layer.weight.data_ptr() < stop}
    assert all(home.path.startswith("/") for home in homes)  # a file, and not the heap
    assert sum(home.rss for home in homes) < model[0].weight.nbytes
    plain = large_layers()
    assert_close([model.state_dict(), outputs], [plain.state_dict(), plain(inputs)], rtol=0, atol=0)


def test_on_the_meta_device_ties_and_buffers_stay():
    with weights_on_meta():
        model = TiedGPT(5, 4)
    assert all(weight.is_meta for weight in model.parameters()) and not model.offset.is_meta
    assert model.head.weight is model.embedding.of_token.weight


def note_each_reading(path):
    page_every_weight()
    read = transformers.AutoModelForCausalLM.from_pretrained

    def noted(*arguments, **keywords):
        with path.open("a") as file:
            file.write(os.environ["RANK"])
        return read(*arguments, **keywords)

    transformers.AutoModelForCausalLM.from_pretrained = noted


@pytest.mark.parametrize(("kind", "dtype"), [("gpt2", torch.float32), ("llama", torch.bfloat16)])
def test_a_pretrained_model_is_read_once_even_with_a_resume_and_matches_one_process(tmp_path, kind, dtype):
    base = pretrained.save_language_model(tmp_path / "base", kind, dtype=dtype)
    words = pretrained.write_words(tmp_path / "words.txt")
    overrides = ["model=null", f"model.pretrained={base}", "data=null", f"data.source={words}", "inference=null"]
    overrides += ["learning={epsilon: 1e-4, nudging: positive}", "train={batch_size: 3, micro_batch: 1}"]
    train(tmp_path / "alone", *overrides, "train.max_batches=2")
    prepare = partial(note_each_reading, tmp_path / "readers")
    for batches in (1, 2):
        output = train_on(2, tmp_path / "run", *overrides, FSDP, f"train.max_batches={batches}", prepare=prepare)
        assert "gathered in 3 parts" in output
    assert (tmp_path / "readers").read_text() == "0"
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)
