"""`HuggingFaceMixin` on tiny models, beside the plain trainers and beside a loop over `PredictiveCodingLoss`."""

import os
import runpy
import sys
from functools import partial

import peft
import pytest
import torch
import transformers
import trl
from datasets import Dataset
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import pcn_dist
from tests.support.pretrained import SIZES, SPECIAL, WORDS, save_tokenizer
from tests.support.processes import Forked

RESIDUAL = "predictive_coding/residual"
BETA = "predictive_coding/beta"
RATE = 0.5
SETTINGS = {
    "use_cpu": True,
    "bf16": False,
    "report_to": [],
    "disable_tqdm": True,
    "save_strategy": "no",
    "logging_steps": 1,
    "max_steps": 2,
    "per_device_train_batch_size": 2,
    "train_sampling_strategy": "sequential",
    "optim": "sgd",
    "learning_rate": RATE,
    "lr_scheduler_type": "constant",
    "max_grad_norm": 0,
}
TOKENS = torch.randint(len(SPECIAL), len(WORDS), (24, 6), generator=torch.Generator().manual_seed(0))
ROWS = [{"input_ids": tokens, "labels": tokens} for tokens in TOKENS]
TEXTS = [" ".join(WORDS[token] for token in tokens) for tokens in TOKENS]


class Mixed(pcn_dist.HuggingFaceMixin, transformers.Trainer): ...


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def new_model():
    torch.manual_seed(0)
    config = transformers.LlamaConfig(vocab_size=len(SPECIAL + WORDS), initializer_range=0.3, use_cache=False, **SIZES)
    return transformers.LlamaForCausalLM(config)


def new_trainer(trainer_class=Mixed, keywords=None, **settings):
    arguments = transformers.TrainingArguments("run", **SETTINGS | settings)
    return trainer_class(new_model(), arguments, train_dataset=ROWS, eval_dataset=ROWS, **keywords or {})


def trained(trainer, **keywords):
    trainer.train(**keywords)
    return trainer


def step_logs(trainer):
    return [entry for entry in trainer.state.log_history if "learning_rate" in entry]


def own_loop(*, micro_batches, ranks=1):
    """Two updates of SGD, with a criterion for each rank. Returns the weights, and each update's metrics."""
    model = new_model().train()
    criteria = [pcn_dist.PredictiveCodingLoss(model) for _ in range(ranks)]
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    batches = iter(TOKENS.split(2))
    updates = []
    for _ in range(2):
        updates.append([])
        for criterion in criteria * micro_batches:
            batch = next(batches)
            criterion(lambda: model(batch, labels=batch).loss / micro_batches).div(ranks).backward()  # noqa: B023
            updates[-1].append(criterion.metrics)
        optimizer.step()
        optimizer.zero_grad()
    return model.state_dict(), updates


def assert_logs_sum_up(logs, updates):
    for entry, calls in zip(logs, updates, strict=True):
        assert entry[RESIDUAL] == pytest.approx(max(call["residual"].item() for call in calls), rel=0.01)
        assert entry[BETA] == pytest.approx(sum(abs(call["beta"].item()) for call in calls) / len(calls), rel=1e-3)


@pytest.mark.parametrize(
    ("micro_batches", "signs"), [(1, [[1], [-1]]), (2, [[1, -1]] * 2), (3, [[1, -1, 1], [-1, 1, -1]])]
)
def test_it_trains_as_a_loop_over_the_loss_does_and_the_signs_balance(micro_batches, signs):
    trainer = trained(new_trainer(gradient_accumulation_steps=micro_batches))
    weights, updates = own_loop(micro_batches=micro_batches)
    assert [[call["beta"].sign() for call in calls] for calls in updates] == signs
    assert_close(trainer.model.state_dict(), weights, rtol=1e-3, atol=1e-4)
    assert_logs_sum_up(step_logs(trainer), updates)


def test_one_step_is_backprop_and_more_are_not():
    backprop = trained(new_trainer(transformers.Trainer, label_smoothing_factor=0.1)).model.lm_head.weight
    for steps in (1, 2):  # label smoothing pops the labels from the inputs
        trainer = trained(new_trainer(keywords={"predictive_coding": {"steps": steps}}, label_smoothing_factor=0.1))
        assert torch.allclose(trainer.model.lm_head.weight, backprop, atol=1e-5) == (steps == 1)


def test_evaluation_is_the_plain_trainers():
    assert new_trainer().evaluate()["eval_loss"] == new_trainer(transformers.Trainer).evaluate()["eval_loss"]


def test_a_subclasss_own_loss_is_settled_and_counts_and_logs_once():
    class Own(Mixed):
        rows_seen = 0

        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            loss = model(**inputs).loss
            self.rows_seen += len(inputs["labels"])
            self.log({"own": loss.item()})
            return loss

    trainer = trained(new_trainer(Own))
    assert_close(trainer.model.state_dict(), own_loop(micro_batches=1)[0], rtol=1e-3, atol=1e-4)
    assert trainer.rows_seen == 4
    own = [entry["own"] for entry in trainer.state.log_history if "own" in entry]
    assert own == pytest.approx([entry["loss"] for entry in step_logs(trainer)])


def test_a_step_reads_no_more_values_from_the_device_than_the_plain_trainers():
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += function is torch.ops.aten._local_scalar_dense.default
            return function(*args, **kwargs or {})

    class WithoutMasks(transformers.Trainer):  # transformers reads a value as it makes the causal mask
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            return model(**inputs, attention_mask=torch.zeros(2, 1, 6, 6)).loss

    trainer = trained(new_trainer(type("Own", (pcn_dist.HuggingFaceMixin, WithoutMasks), {}), max_steps=1))
    with Reads() as reads:
        loss = trainer.training_step(trainer.model, {"input_ids": TOKENS[:2], "labels": TOKENS[:2]})
        assert reads.count == 0
        loss.item()
    assert reads.count == 1


def test_a_step_does_not_go_through_the_data():
    class Rows(list):
        def __iter__(self):
            raise AssertionError("every row was read")

    trainer = new_trainer()
    trainer.train_dataset = trainer.eval_dataset = Rows(ROWS)
    assert len(step_logs(trained(trainer))) == 2


def test_a_resumed_run_goes_on_with_the_next_sign(tmp_path):
    whole = trained(new_trainer(save_strategy="steps", save_steps=1))
    resumed = trained(new_trainer(), resume_from_checkpoint="run/checkpoint-1")
    assert resumed.criterion.metrics["beta"] < 0
    assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    (tmp_path / "run/checkpoint-1/predictive_coding.pt").unlink()
    with pytest.warns(UserWarning, match="the nudge starts afresh"):
        assert trained(new_trainer(), resume_from_checkpoint="run/checkpoint-1").criterion.metrics["beta"] > 0


def test_each_model_of_model_init_gets_a_criterion():
    arguments = transformers.TrainingArguments("run", **SETTINGS)
    trainer = trained(Mixed(args=arguments, model_init=new_model, train_dataset=ROWS))
    assert_close(trainer.model.state_dict(), own_loop(micro_batches=1)[0], rtol=1e-3, atol=1e-4)


def test_what_would_train_by_backprop_in_silence_is_refused():
    with pytest.raises(pcn_dist.InputError, match="must come before the trainer"):
        type("Backwards", (transformers.Trainer, pcn_dist.HuggingFaceMixin), {})

    trainer = new_trainer()
    trainer.args._n_gpu = 2  # as with two GPUs and no launcher
    with pytest.raises(pcn_dist.InputError, match=r"nn\.DataParallel.*accelerate launch"):
        trainer.train()

    class OwnStep(transformers.Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            loss = model(**inputs).loss
            loss.backward()
            return loss.detach()

    with pytest.raises(pcn_dist.InputError, match="plain backprop"):
        new_trainer(type("Own", (pcn_dist.HuggingFaceMixin, OwnStep), {})).train()


@pytest.mark.parametrize(("keywords", "words"), [("steps=2", "takes the keywords"), ({"stepz": 2}, "stepz")])
def test_bad_keywords_are_refused_at_once(keywords, words):
    with pytest.raises(pcn_dist.InputError, match=words):
        new_trainer(keywords={"predictive_coding": keywords})


# TRL.


def count_rivers(completions, **_):
    return [float(text.count("river")) for text in completions]


def trl_trainer(name, *, is_mixed, has_lora=False, **settings):
    """With a rate of 0 the weights stay as they are, so every log can be set beside the plain trainer's."""
    trainer_class = getattr(trl, f"{name}Trainer")
    if is_mixed:
        trainer_class = type("Mixed", (pcn_dist.HuggingFaceMixin, trainer_class), {})
    tokenizer = save_tokenizer(f"tokenizer-{os.getpid()}")
    tokenizer.pad_token = "[PAD]"
    settings = SETTINGS | {"learning_rate": 0.0, "gradient_accumulation_steps": 2} | settings
    keywords = {}
    if has_lora:
        keywords["peft_config"] = peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False)
    if name == "SFT":
        rows = [{"text": text} for text in TEXTS]
    elif name == "DPO":
        rows = [{"prompt": TEXTS[0], "chosen": f" {text} ", "rejected": f" {text[:13]} "} for text in TEXTS]
        keywords["ref_model"] = None if has_lora else new_model()
    else:
        rows = [{"prompt": text} for text in TEXTS]
        keywords["reward_funcs"] = count_rivers
        settings |= {"num_generations": 2, "max_completion_length": 6}
    arguments = getattr(trl, f"{name}Config")("run", **settings)
    keywords |= {"args": arguments, "train_dataset": Dataset.from_list(rows), "processing_class": tokenizer}
    return trainer_class(new_model(), **keywords)


def logs_and_gradients(trainer):
    gradients = []

    class Keep(transformers.TrainerCallback):
        def on_pre_optimizer_step(self, *_, model, **__):
            learning = [weight for weight in model.parameters() if weight.requires_grad]
            gradients.append(torch.cat([weight.grad.flatten() for weight in learning]))

    trainer.add_callback(Keep)
    return step_logs(trained(trainer)), torch.stack(gradients)


def assert_logs_are_the_plain_trainers(name, **keywords):
    plain, backprop = logs_and_gradients(trl_trainer(name, is_mixed=False, **keywords))
    mixed, local = logs_and_gradients(trl_trainer(name, is_mixed=True, **keywords))
    # Inference has a mild effect on every update, even where the loss's value is zero, as under GRPO.
    for distance in (local - backprop).norm(dim=1) / backprop.norm(dim=1):
        assert 1e-3 < distance < 0.5
    assert len(plain) == 2
    for expected, entry in zip(plain, mixed, strict=True):
        assert 0 < entry.pop(RESIDUAL) < 0.1 and entry.pop(BETA) > 0
        assert entry.keys() == expected.keys() and "num_tokens" in entry
        for key in entry.keys() - {"step_time", "grad_norm"}:
            assert entry[key] == pytest.approx(expected[key], abs=1e-5), key


@pytest.mark.parametrize("has_lora", [False, True])
@pytest.mark.parametrize("name", ["SFT", "DPO", "GRPO"])
def test_trl_logs_what_one_plain_pass_does(name, has_lora):
    assert_logs_are_the_plain_trainers(name, has_lora=has_lora)


# Ranks.


def train_on_a_rank(folder):
    os.chdir(folder)
    trainer = trained(new_trainer(gradient_accumulation_steps=3, save_strategy="steps", save_steps=1))
    weights, updates = own_loop(micro_batches=3, ranks=2)
    assert trainer.args.world_size == 2
    assert_close(trainer.model.state_dict(), weights, rtol=1e-3, atol=1e-4)
    assert_logs_sum_up(step_logs(trainer), updates)
    resumed = trained(new_trainer(gradient_accumulation_steps=3), resume_from_checkpoint="run/checkpoint-1")
    assert_close(resumed.model.state_dict(), trainer.model.state_dict(), rtol=0, atol=0)
    assert_logs_are_the_plain_trainers("DPO")


def test_two_ranks_train_log_and_resume_as_a_loop_over_their_shards_does(tmp_path):
    Forked(partial(train_on_a_rank, tmp_path)).succeed(400)


def test_the_mixin_loads_without_transformers(monkeypatch):
    for name in ("transformers", "trl"):
        monkeypatch.setitem(sys.modules, name, None)
    assert runpy.run_path(sys.modules[pcn_dist.HuggingFaceMixin.__module__].__file__)["HuggingFaceMixin"]
