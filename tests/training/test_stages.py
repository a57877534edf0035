"""`learning.sync: stages` gives the results of one process."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist.module.stages import inference, pipeline
from pcn_dist.module.stages.layout import cut
from pcn_dist.runs.tensor_file import read_tensors
from pcn_dist.zoo import GPT
from tests.support import pretrained
from tests.support.processes import Job, train_on
from tests.support.runs import on_tiny, refusal, succeed, summary, train, weights
from tests.training.test_fsdp import assert_same_run, page_every_weight

STAGES = "learning.sync=stages"
LEARNING = "learning={epsilon: 1e-4, weight_decay: 0.1, clip: 0.5}"


def module(factory, args="{}"):
    model = f"model={{kind: module, factory: '{factory}', args: {args}}}"
    return ["model=null", model, "inference=null", "inference.method=inversion", "learning=null", LEARNING]


def on_text(folder, dropout=0.0):
    """Batches of 7, 7 and 1 windows in micro-batches of 2, so the last is short, and a replica gets none."""
    corpus = folder / "corpus.txt"
    corpus.write_text("".join(random.Random(0).choices("abcdefg \n", k=140)))
    model = module("pcn_dist.zoo:GPT", f"{{blocks: 4, width: 8, heads: 2, dropout: {dropout}}}")
    return [f"data={{source: '{corpus}', context: 8}}", *model, "train={batch_size: 7, micro_batch: 2, epochs: 2}"]


def assert_same_summary(folder, expected):
    for key, value in summary(expected).items():
        if key.startswith(("backprop_", "inference_residual", "negative_nudge", "test/", "settled")):
            assert summary(folder)[key] == pytest.approx(value, rel=1e-2, abs=1e-4), key


def in_groups_of_two():
    page_every_weight()
    pipeline._GROUP_PER_STAGE = 1


@pytest.mark.parametrize(
    ("ranks", "options"),
    [
        (3, []),
        (4, ["learning.stages=2"]),
        (2, ["inference.steps=2", "learning={reach: 0, beta: 0.1, optimizer: muon}", "model.at=[embedding, blocks.1]"]),
        (2, ["learning={rule: backprop}"]),
    ],
    ids=["three stages", "two replicas", "no reach", "backprop"],
)
def test_stages_match_one_process_with_short_and_empty_shards(tmp_path, ranks, options):
    overrides = [*on_text(tmp_path), *options]
    train(tmp_path / "alone", *overrides)
    output = train_on(ranks, tmp_path / "staged", *overrides, STAGES, prepare=in_groups_of_two)
    assert "embedding.of_token" in output and "the bubble is" in output and "lacks" not in output
    assert_same_run(tmp_path / "staged", tmp_path / "alone")
    assert_same_summary(tmp_path / "staged", tmp_path / "alone")


def test_with_dropout_the_number_of_stages_changes_nothing(tmp_path):
    overrides = [*on_text(tmp_path, dropout=0.3), STAGES, "train.max_batches=3"]
    train(tmp_path / "1", *overrides)
    for ranks in (2, 3):
        train_on(ranks, tmp_path / str(ranks), *overrides)
        assert_same_run(tmp_path / str(ranks), tmp_path / "1")
    train(tmp_path / "none", *on_text(tmp_path), STAGES, "train.max_batches=3")
    assert not torch.allclose(weights(tmp_path / "none")["head.weight"], weights(tmp_path / "1")["head.weight"])


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_a_resnet_with_batch_norm_and_held_gates_matches_one_process(tmp_path, tiny, precision):
    model = module("pcn_dist.zoo:ResNet", "{widths: [4, 4], channels: 1}")
    options = [
        "inference.hold_gates=true",
        "train.micro_batch=4",
        "train.max_batches=3",
        f"train.precision={precision}",
    ]
    overrides = [*on_tiny(tiny), *model, *options, "learning={optimizer: sgd, rate: 0.01}"]
    train(tmp_path / "alone", *overrides)
    train_on(2, tmp_path / "staged", *overrides, STAGES)
    if precision == "fp32":
        assert_same_run(tmp_path / "staged", tmp_path / "alone")
    assert_close(weights(tmp_path / "staged"), weights(tmp_path / "alone"), rtol=0.02, atol=2e-3)


def layers():
    return nn.Sequential(nn.Linear(3, 5), nn.ReLU(inplace=True), nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 1))


def test_a_sequential_regression_matches_one_process_and_has_its_scatter_plot(tmp_path):
    x = np.random.default_rng(0).normal(size=(30, 3)).astype("float32")
    np.savez(tmp_path / "data.npz", x_train=x[:20], y_train=x[:20, :1] + 0.5, x_test=x[20:], y_test=x[20:, :1] + 0.5)
    overrides = [f"data.source={tmp_path}/data.npz", *module(f"{__name__}:layers"), "train={micro_batch: 3, epochs: 2}"]
    train(tmp_path / "alone", *overrides)
    train_on(3, tmp_path / "staged", *overrides, STAGES)
    assert_same_run(tmp_path / "staged", tmp_path / "alone")
    exhibits = [read_tensors(tmp_path / name / "exhibits.safetensors")[0] for name in ("staged", "alone")]
    assert_close(*(dict(each) for each in exhibits), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_hugging_faces_models_with_tied_heads_match_one_process_and_export(tmp_path, kind):
    import transformers

    base = pretrained.save_language_model(tmp_path / "base", kind, tie_word_embeddings=True)
    source = pretrained.write_words(tmp_path / "words.txt")
    options = [
        "data.context=8",
        "inference.method=inversion",
        LEARNING,
        "train={micro_batch: 2, max_batches: 3}",
        STAGES,
    ]
    _, config, _, *overrides = pretrained.arguments(tmp_path, base, source, *options)
    train(tmp_path / "alone", *overrides, config=config)
    output = train_on(2, tmp_path / "staged", *overrides, config=config)
    assert "lm_head" in output
    assert_same_run(tmp_path / "staged", tmp_path / "alone")
    assert_same_summary(tmp_path / "staged", tmp_path / "alone")
    succeed("export", tmp_path / "staged", "-o", tmp_path / "exported")
    exported = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "exported")
    assert_close(exported.lm_head.weight, weights(tmp_path / "staged")["lm_head.weight"])
    assert exported.lm_head.weight is exported.get_input_embeddings().weight


@pytest.mark.parametrize("optimizer", ["adamw", "torch.optim:NAdam"])
def test_a_run_moves_between_stages_fsdp_and_allreduce(tmp_path, optimizer):
    overrides = [*on_text(tmp_path), f"learning.optimizer={optimizer}"]
    train(tmp_path / "alone", *overrides)
    jobs = [(1, "allreduce"), (2, "stages"), (3, "stages"), (2, "fsdp"), (2, "stages"), (1, "allreduce")]
    for batches, (ranks, sync) in enumerate(jobs, 1):
        output = train_on(
            ranks, tmp_path / "moved", *overrides, f"learning.sync={sync}", f"train.max_batches={batches}"
        )
        assert batches == 1 or f"Resuming from batch {batches - 1}" in output
    assert_close(weights(tmp_path / "moved"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)


def fail_in_the_measure_on_the_middle_stage():
    handed_on = inference.StageLoss._handed_on

    def failing(closure):
        if closure.network.check and closure.network.stage == 1:
            raise torch.OutOfMemoryError("no room")
        return handed_on(closure)

    inference.StageLoss._handed_on = failing


def test_a_measure_that_fails_on_one_stage_does_not_fail_the_run(tmp_path):
    output = train_on(3, tmp_path / "run", *on_text(tmp_path), STAGES, prepare=fail_in_the_measure_on_the_middle_stage)
    assert "lacks the measures" in output and summary(tmp_path / "run")["status"] == "finished"


class LongSkip(GPT):
    def forward(self, tokens):
        embedded = self.embedding(tokens)
        return self.head(self.norm(self.blocks(embedded) + embedded))


class HiddenSkip(LongSkip):
    def _initialise(self):
        nn.init.zeros_(self.head.weight)  # so that the skip changes no output yet


class Backwards(GPT):
    def forward(self, tokens):
        return self.head(self.blocks[::-1](self.embedding(tokens)))


class Doubled(GPT):
    def forward(self, tokens):
        x = self.embedding(tokens)
        for block in self.blocks:
            x = 2 * block(x)
        return self.head(x)


@pytest.mark.parametrize(
    ("model", "stages", "reason"),
    [
        (LongSkip, 2, "long skip connection"),
        (HiddenSkip, 2, "long skip connection"),
        (Backwards, 2, "calls blocks.3 out of turn"),
        (Doubled, 2, "blocks.1 does not take just the tensor"),
        (GPT, 5, "4 blocks, which are too few for 5 stages"),
    ],
)
def test_what_is_no_chain_is_refused_with_the_reason(model, stages, reason):
    network = pcn_dist.from_module(model(9, width=8), torch.randint(9, (2, 5)))
    with pytest.raises(pcn_dist.InputError, match=reason):
        cut(network, stages, steps=2)


@pytest.mark.parametrize(
    ("override", "reason"),
    [("inference.method=error", "inversion"), ("train.compile=true", "compile"), ("learning.steps=2", "steps: 1")],
)
def test_settings_that_stages_cannot_take_are_refused(tmp_path, override, reason):
    assert reason in refusal("train", "digits", f"run.dir={tmp_path}/run", *on_text(tmp_path), STAGES, override)


def test_ranks_that_make_no_whole_pipelines_are_refused(tmp_path):
    with Job(tmp_path / "run", *on_text(tmp_path), STAGES, "learning.stages=2", ranks=3) as job:
        assert job.wait(120) == [2, 2, 2] and "no whole pipelines" in job.output


@pytest.mark.parametrize(("classes", "bounds"), [(9, [0, 3, 6]), (400, [0, 5, 6])])
def test_a_large_head_takes_blocks_off_the_last_stage(classes, bounds):
    """A block of width 8 takes 768 multiply-adds a token, and the head 8 for each class: 400 are over four blocks."""
    network = pcn_dist.from_module(GPT(classes, blocks=6, width=8), torch.randint(9, (2, 5)))
    assert cut(network, stages=2, steps=1).bounds == bounds


def test_groups_bound_the_micro_batches_that_settle_at_once():
    assert [pipeline.group_sizes(count, stages=2) for count in (1, 16, 17, 48)] == [[1], [16], [8, 9], [16] * 3]
    assert pipeline.bubble(16, stages=2) == pytest.approx(1 / 17)
