"""`learning.sync: fsdp` gives the results of one process."""

import os
import random

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from pcn_dist.distributed.mesh import copies_by_node
from pcn_dist.module.fsdp.casts import recast_in_backward
from tests.support import hooks
from tests.support.gpus import needs_gpus, train_on_gpus
from tests.support.hooks import page_every_weight
from tests.support.processes import Job, train_on
from tests.support.runs import history, on_tiny, refusal, summary, train, weights

FSDP = "learning.sync=fsdp"


def module(factory, args="{}"):
    model = f"model={{kind: module, factory: 'tests.support.{factory}', args: {args}}}"
    learning = "learning={epsilon: 1e-4, weight_decay: 0.1, clip: 0.5, nudging: positive}"
    return ["model=null", model, "inference=null", "inference.steps=2", learning, "train.evaluate_every=0"]


def on_text(folder):
    """Batches of 7, 7 and 1 windows in micro-batches of 2, so shards are uneven, and then empty."""
    corpus = folder / "corpus.txt"
    corpus.write_text("".join(random.Random(0).choices("abcdefg \n", k=140)))
    data = f"data={{source: '{corpus}', context: 8}}"
    return [data, *module("sharded_models:TiedGPT"), "train={batch_size: 7, micro_batch: 2, epochs: 2}"]


def assert_same_run(folder, expected, tolerance=2e-5):
    assert_close(weights(folder), weights(expected), rtol=1e-3, atol=tolerance)
    assert_close(history(folder), history(expected), rtol=2e-3, atol=10 * tolerance)


@pytest.mark.parametrize(
    ("ranks", "options"),
    [
        (2, ["inference.method=inversion", "learning.nudging=centred"]),
        (3, ["inference.method=inversion", "learning.keep_gathered=true"]),
        (3, ["inference.method=error"]),
        (2, ["inference={method: state, optimizer: sgd, rate: 0.1, temperature: 1e-6}"]),
        (3, ["learning={rule: backprop, nudging: none}"]),
    ],
    ids=["inversion", "kept gathered", "error", "state", "backprop"],
)
def test_ranks_match_one_process_with_dropout_tied_weights_and_uneven_or_empty_shards(tmp_path, ranks, options):
    overrides = [*on_text(tmp_path), *options, "train.max_batches=4"]
    train(tmp_path / "alone", *overrides)
    output = train_on(ranks, tmp_path / "sharded", *overrides, FSDP, prepare=page_every_weight)
    assert f"sharded over {ranks} ranks, and are gathered in 3 parts" in output
    assert "on 15 samples" in output and "warning: The model is written" not in output
    assert_same_run(tmp_path / "sharded", tmp_path / "alone")
    for key, value in summary(tmp_path / "alone").items():
        if key.startswith(("backprop_", "inference_residual", "negative_nudge", "test/")):
            assert summary(tmp_path / "sharded")[key] == pytest.approx(value, rel=1e-2, abs=1e-4), key


@needs_gpus(2)
@pytest.mark.parametrize(
    ("precision", "tolerance"), [("fp32", 2e-4), ("bf16", 5e-3), ("fp16", 1e-3)], ids=["fp32", "bf16", "fp16"]
)
def test_two_gpus_that_shard_match_one(tmp_path, precision, tolerance):
    options = ["learning={optimizer: sgd, rate: 0.1, warmup: 0}", "train.max_batches=4", "inference.method=inversion"]
    for ranks, sync in ((1, "allreduce"), (2, "fsdp")):
        overrides = [*on_text(tmp_path), *options, f"train.precision={precision}", f"learning.sync={sync}"]
        train_on_gpus(ranks, tmp_path / sync, *overrides)
    assert_close(weights(tmp_path / "fsdp"), weights(tmp_path / "allreduce"), rtol=1e-3, atol=tolerance)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_mixed_precision_matches_one_process(tmp_path, precision):
    """Under SGD the change of the weights is the gradient itself, so a wrong scale would show."""
    options = ["learning={optimizer: sgd, rate: 0.5, clip: null, warmup: 0}", "train.max_batches=1"]
    overrides = [*on_text(tmp_path), *options, f"train.precision={precision}"]
    train(tmp_path / "alone", *overrides)
    train_on(2, tmp_path / "sharded", *overrides, FSDP)
    assert_close(weights(tmp_path / "sharded"), weights(tmp_path / "alone"), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("blocks_are", ["learned", "frozen", "checkpointed"])
def test_no_16_bit_copy_of_a_weight_outlives_its_block(tmp_path, tiny, blocks_are):
    """One process is the control: it keeps every copy, and must get the same weights."""
    options = ["learning={optimizer: sgd, rate: 0.5, warmup: 0}", "train={max_batches: 1, micro_batch: 6}"]
    model = module("sharded_models:CountsCopies", f"{{blocks_are: {blocks_are}, log: '{tmp_path}/copies'}}")
    overrides = [*on_tiny(tiny), *model, *options, "train.precision=bf16"]
    train(tmp_path / "alone", *overrides)
    train_on(2, tmp_path / "sharded", *overrides, FSDP)
    assert_close(weights(tmp_path / "sharded"), weights(tmp_path / "alone"), rtol=1e-4, atol=1e-6)
    counts = set((tmp_path / "copies").read_text().splitlines())
    assert {line for line in counts if line.startswith("sharded")} == {"sharded 0"}
    assert blocks_are == "checkpointed" or "whole 6" in counts


def test_a_saved_tensor_that_is_written_to_is_still_an_error():
    model = nn.Sequential(nn.Linear(2, 2), nn.Sigmoid(), nn.ReLU(inplace=True))
    recast_in_backward(model)
    with torch.autocast("cpu", torch.bfloat16):
        output = model(torch.ones(1, 2))
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        output.sum().backward()


def flatten_as_cudnn_does():
    """cuDNN moves a recurrent layer's weights into a buffer of its own, where on a CPU nothing happens."""

    @torch.no_grad()
    def flatten_parameters(layer):
        for weight in layer._flat_weights:
            if type(weight) is nn.Parameter and weight.is_cpu:
                weight.set_(weight.clone())

    nn.RNNBase.flatten_parameters = flatten_parameters


@pytest.mark.parametrize("keeps", ["false", "true"])
def test_recurrent_layers_compute_with_the_weights_that_training_has_made(tmp_path, tiny, keeps):
    options = ["learning.rate=0.05", "train={max_batches: 3, micro_batch: 6}"]
    overrides = [*on_tiny(tiny), *module("sharded_models:Recurrent"), *options]
    train(tmp_path / "alone", *overrides)
    train_on(
        2, tmp_path / "sharded", *overrides, FSDP, f"learning.keep_gathered={keeps}", prepare=flatten_as_cudnn_does
    )
    assert_same_run(tmp_path / "sharded", tmp_path / "alone")


def test_gradients_sent_in_bf16_are_near_the_exact_ones(tmp_path):
    overrides = [*on_text(tmp_path), "learning={optimizer: sgd, rate: 0.5, clip: null, warmup: 0}"]
    for name, batches in (("start", 0), ("alone", 1)):
        train(tmp_path / name, *overrides, f"train.max_batches={batches}")
    train_on(2, tmp_path / "sharded", *overrides, FSDP, "learning.wire=bf16", "train.max_batches=1")
    start, alone, sharded = (
        torch.cat([weight.flatten() for _, weight in sorted(weights(tmp_path / name).items())])
        for name in ("start", "alone", "sharded")
    )
    assert 0 < (sharded - alone).norm() < 0.01 * (alone - start).norm()


def on_two_nodes():
    os.environ["GROUP_RANK"] = str(int(os.environ["RANK"]) % 2)  # dealt out in turn, as srun can


@pytest.mark.parametrize(
    ("option", "layout"),
    [("learning.shard_over=node", "over 2 ranks on each of 2 nodes"), ("learning.shard_over=all", "over 4 ranks,")],
)
def test_two_nodes_match_one_process_with_batch_norm_and_checkpointing(tmp_path, tiny, option, layout):
    model = module("models:ResNet", "{dropout: 0.2, reentrant: false}")
    overrides = [*model, *on_tiny(tiny), "train={micro_batch: 2, epochs: 1}"]
    train(tmp_path / "alone", *overrides)
    train_on(4, tmp_path / "sharded", *overrides, FSDP, option, "train.max_batches=1", prepare=on_two_nodes)
    assert layout in train_on(4, tmp_path / "sharded", *overrides, FSDP, option, prepare=on_two_nodes)
    assert_close(weights(tmp_path / "sharded"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)


def test_nodes_get_a_copy_each_only_if_they_are_alike():
    assert copies_by_node("aabb") == [[0, 1], [2, 3]]
    assert copies_by_node("abab") == [[0, 2], [1, 3]]
    assert copies_by_node("aab") == [[0, 1, 2]]
    assert copies_by_node("ab") == [[0, 1]]


@pytest.mark.skipif(torch.__version__ < "2.13", reason="an older FSDP2 needs all ranks to use the same weights")
@pytest.mark.parametrize("skips", [False, True], ids=["experts", "skipped blocks"])
def test_weights_that_a_rank_leaves_unused_match_and_those_that_none_uses_stay(tmp_path, tiny, skips):
    overrides = [*module("sharded_models:Mixture", f"{{skips: {skips}}}"), *on_tiny(tiny), "train.micro_batch=4"]
    train(tmp_path / "start", *overrides, "train.max_batches=0")
    train(tmp_path / "alone", *overrides)
    output = train_on(2, tmp_path / "sharded", *overrides, FSDP)
    assert ("skips blocks at random" in output) == skips
    assert_close(weights(tmp_path / "sharded"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)
    for name in ("blocks.0.experts.2.weight", "blocks.0.gain"):
        assert torch.equal(weights(tmp_path / "sharded")[name], weights(tmp_path / "start")[name])


@pytest.mark.parametrize("model", ["Anchored", "Shuffled"])
def test_constants_that_a_model_computes_as_it_is_built_are_those_of_one_process(tmp_path, tiny, model):
    overrides = [*module(f"sharded_models:{model}"), *on_tiny(tiny), "train={micro_batch: 4, max_batches: 2}"]
    train(tmp_path / "alone", *overrides)
    train_on(2, tmp_path / "sharded", *overrides, FSDP)
    assert_same_run(tmp_path / "sharded", tmp_path / "alone")


def test_a_block_whose_weight_is_used_outside_it_stays_gathered_through_the_pass(tmp_path, tiny):
    overrides = [*module("sharded_models:Borrowing"), *on_tiny(tiny), "train={micro_batch: 4, max_batches: 2}"]
    train(tmp_path / "alone", *overrides)
    assert "gathered in 2 parts" in train_on(2, tmp_path / "sharded", *overrides, FSDP)
    assert_same_run(tmp_path / "sharded", tmp_path / "alone")


def test_ranks_that_run_different_blocks_never_reach_a_checkpoint(tmp_path, tiny):
    with Job(tmp_path, *module("sharded_models:Swapped"), *on_tiny(tiny), FSDP) as job:
        assert job.wait() == [1, 1] and "ran different parts of the model" in job.output
    assert not list(tmp_path.glob("checkpoints/*"))


def test_a_batch_that_is_kept_gathered_gathers_each_part_once(tmp_path):
    overrides = [*on_text(tmp_path), FSDP, "learning.keep_gathered=true", "train.max_batches=2"]
    train_on(2, tmp_path / "run", *overrides, prepare=hooks.count_fsdp_collectives)
    assert (tmp_path / "run/collectives").read_text() == "3 gathers, 3 sums"


def test_it_starts_from_the_weights_of_another_run(tmp_path):
    train(tmp_path / "first", *on_text(tmp_path), "run.seed=1", "train.max_batches=1")
    options = [f"model.weights={tmp_path}/first", FSDP, "train.max_batches=0"]
    train_on(2, tmp_path / "second", *on_text(tmp_path), *options, prepare=page_every_weight)
    assert_close(weights(tmp_path / "second"), weights(tmp_path / "first"), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["learning.optimizer=muon"], "muon needs whole matrices"),
        (["learning.steps=2"], "needs learning.steps: 1"),
        (["train.compile=true"], "Turn train.compile off"),
        (["model=null", "model.kind=discriminative"], "not model.kind discriminative"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(tmp_path, options, message):
    arguments = [f"run.dir={tmp_path}", *module("models:ResNet"), FSDP, *options]
    assert message in refusal("train", "digits", *arguments)


@pytest.mark.parametrize(
    ("model", "message"), [("with_a_scalar", "temperature is a scalar"), ("Hoarding", "keeps stem.weight somewhere")]
)
def test_a_weight_that_cannot_be_sharded_is_refused_by_name(tmp_path, tiny, model, message):
    with Job(tmp_path, *module(f"sharded_models:{model}"), *on_tiny(tiny), FSDP) as job:
        job.ranks[0].join(120)
        assert job.ranks[0].exitcode == 2 and message in job.output, job.output


def test_an_accelerate_config_for_fsdp_is_refused_with_the_key_or_honoured(tmp_path, tiny, monkeypatch):
    overrides = [*module("models:ResNet"), *on_tiny(tiny), "train.max_batches=1"]
    monkeypatch.setenv("ACCELERATE_USE_FSDP", "true")
    assert "Set learning.sync=fsdp" in refusal("train", "digits", f"run.dir={tmp_path}", *overrides)
    output = train_on(2, tmp_path, *overrides, FSDP)
    assert "sharded over 2 ranks" in output and "fsdp_config is not read" in output
    monkeypatch.setenv("FSDP_OFFLOAD_PARAMS", "true")
    assert "fsdp_offload_params" in refusal("train", "digits", f"run.dir={tmp_path}", *overrides, FSDP)
