"""Conversations, and prompts with answers. The expected ids and labels are TRL's, and the losses transformers'."""

import csv
import datetime
import gzip
import io
import json
from dataclasses import replace

import datasets
import numpy as np
import pytest
import torch
import transformers
import trl
from torch.testing import assert_close

import pcn_dist
from pcn_dist import InputError
from pcn_dist.data.cache import prepare, read_description
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import conversations
from pcn_dist.data.dataset import open_dataset
from tests.support.chat import TALKS, save_base, talk, template
from tests.support.corpora import json_lines, save_files
from tests.support.data import open_source
from tests.support.pretrained import arguments, tune
from tests.support.processes import train_on
from tests.support.runs import metrics, refusal, succeed, weights

ROWS = [{"messages": messages} for messages in TALKS]
PROMPTS = [{"prompt": prompt, "completion": answer} for prompt, answer in [("The ti", "de"), ("Two, ", "three é")] * 2]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return save_base(tmp_path_factory.mktemp("base"), template("smollm2"))


def both_splits(folder, rows):
    return save_files(folder / "talks", dict.fromkeys(["train.jsonl", "test.jsonl"], json_lines(rows)))


def samples_of(split):
    """Each sample's ids and labels in the form that transformers takes, which it shifts itself."""
    samples = []
    for row in range(len(split)):
        start, length = split.inputs.starts[row], split.inputs.lengths[row]
        ids = split.inputs.tokens[start : start + length].tolist()
        assert split.inputs[[row]].tolist() == [ids[:-1]]
        samples.append((ids, [-100, *split.labels[[row]][0].tolist()]))
    return samples


def ours(source, base, context=1024, **keys):
    return samples_of(open_source(source, tokenizer=str(base), context=context, **keys).test)


def trls(rows, base, folder, context=1024, **keys):
    config = trl.SFTConfig(str(folder), max_length=context, use_cpu=True, bf16=False, report_to=[], **keys)
    trainer = trl.SFTTrainer(str(base), config, train_dataset=datasets.Dataset.from_list(rows))
    return [(row["input_ids"], row["labels"]) for row in trainer.train_dataset]


@pytest.mark.parametrize("name", ["smollm2", "qwen2_5", "llama3", "gemma3", "phi3", "mistral", "llama3_training"])
def test_the_ids_and_the_trained_positions_are_trls(tmp_path, name, said):
    """Only the last of these templates marks its answers. TRL has a marked copy of each of the others."""
    base = save_base(tmp_path / "base", template(name))
    context = len(ours(both_splits(tmp_path, ROWS[3:4]), base)[0][0]) - 20
    expected = trls(ROWS, base, tmp_path, context, assistant_only_loss=True)
    assert ours(both_splits(tmp_path, ROWS), base, context) == expected
    assert len(expected) == 4
    assert f"of the 5 conversations of the test split are cut to data.context {context}. Of those, 1 lose" in said.text


@pytest.mark.parametrize("name", ["smollm2", "smollm2_training"])
def test_prompts_and_answers_are_a_turn_each_and_answers_within_a_prompt_are_not_trained(tmp_path, name):
    base = save_base(tmp_path / "base", template(name))
    as_turns = [{"prompt": talk(row["prompt"]), "completion": talk("", row["completion"])[1:]} for row in PROMPTS]
    assert ours(both_splits(tmp_path, PROMPTS), base) == trls(as_turns, base, tmp_path)
    rows = [{"prompt": TALKS[1][:-1], "completion": TALKS[1][-1:]}]
    assert ours(both_splits(tmp_path, rows), base) == trls(rows, base, tmp_path)


def test_tools_reach_the_template(tmp_path):
    base = save_base(tmp_path / "base", template("qwen2_5"))
    call = {"type": "function", "function": {"name": "tide", "arguments": {"port": "Hull"}}}
    messages = [*talk("Tide?"), {"role": "assistant", "content": "", "tool_calls": [call]}]
    messages += [{"role": "tool", "content": "high"}, {"role": "assistant", "content": "High."}]
    rows = [{"messages": messages, "tools": json.dumps([{"type": "function", "function": {"name": "tide"}}])}]
    assert ours(both_splits(tmp_path, rows), base) == trls(rows, base, tmp_path, assistant_only_loss=True)


# As one of Mistral's does, it writes the system prompt into the last turn, if that is the user's.
MOVES_THE_SYSTEM_PROMPT = """{% for turn in messages[1:] %}{% if turn.role == "user" -%}
[INST]{{ messages[0].content if loop.last }}{{ turn.content }}[/INST]{% else %}{{ turn.content }}</s>{% endif %}
{%- endfor %}"""


@pytest.mark.parametrize(("name", "end"), [("qwen3", "<|im_end|>\n"), ("moving", "</s>")])
def test_a_template_that_writes_the_last_turn_in_its_own_way_trains_the_answers_alone(tmp_path, name, end):
    base = save_base(tmp_path / "base", MOVES_THE_SYSTEM_PROMPT if name == "moving" else template(name))
    rows = [{"messages": talk("Tide?", "High.", "Mill?", "Turning.", "Wind?", system="Be brief.")}]
    ((ids, labels),) = ours(both_splits(tmp_path, rows), base)
    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    assert ids == tokenizer.apply_chat_template(rows[0]["messages"])["input_ids"]
    trained = tokenizer.decode([label for label in labels if label != -100])
    assert trained.replace(" ", "") == f"High.{end}Turning.{end}"


def test_with_no_template_prompts_are_joined_as_trl_joins_them_and_conversations_are_refused(tmp_path):
    base = save_base(tmp_path / "base", None)
    assert ours(both_splits(tmp_path, PROMPTS), base) == trls(PROMPTS, base, tmp_path)
    with pytest.raises(InputError, match=r"has no chat template.*data\.prompt_column"):
        ours(both_splits(tmp_path, ROWS), base)
    data = open_source(both_splits(tmp_path, PROMPTS), context=20)
    assert "".join(data.description.classes[token] for token in data.test.labels[[0]][0] if token >= 0) == "de"


def test_the_date_in_a_template_stays_that_of_the_runs_first_day(tmp_path):
    base = save_base(tmp_path / "base", '{{ strftime_now("%Y") }}' + template("smollm2"))
    config = DataConfig(source=str(both_splits(tmp_path, ROWS)), tokenizer=str(base))
    fresh = read_description(prepare(config))
    assert fresh.chat_date == datetime.date.today().isoformat()
    run = replace(fresh, chat_date="1999-01-02", fingerprint="of that day")
    ids, _ = samples_of(open_dataset(prepare(config, run=run), config).test)[0]
    assert transformers.AutoTokenizer.from_pretrained(base).decode(ids).startswith("1999")


def respelled(respell):
    return json_lines({"Messages": [respell(message) for message in messages]} for messages in TALKS)


def as_csv(rows):
    file = io.StringIO()
    csv.writer(file).writerows([["All talks"], ["id", "messages"], *[[1, json.dumps(row["messages"])] for row in rows]])
    return file.getvalue()


SHAREGPT = {"user": "human", "assistant": "gpt", "system": "system"}
UNESCAPED = "".join(json.dumps(row, ensure_ascii=False) + "\n\n" for row in ROWS)
SAVED = {
    "list.json": json.dumps(ROWS, indent=2),
    "one line.json": json.dumps(ROWS),
    "table.parquet": ROWS,
    "cells of json.csv": as_csv(ROWS),
    "packed.jsonl.gz": gzip.compress(json_lines(ROWS).encode()),
    "windows.jsonl": ("\n" + UNESCAPED).replace("\n", "\r\n").encode("utf-16"),
    "mac.jsonl": UNESCAPED.replace("\n", "\r").encode("utf-8-sig"),
    "capitals.jsonl": respelled(lambda turn: {"Role": turn["role"].upper(), "Content": turn["content"]}),
    "sharegpt.jsonl": respelled(lambda turn: {"from": SHAREGPT[turn["role"]], "value": turn["content"]}),
    "parts.jsonl": respelled(
        lambda turn: turn | {"content": [{"type": "text", "text": turn["content"]}], "name": None}
    ),
}


def fingerprint_of(source, base, **keys):
    return read_description(
        prepare(DataConfig(source=str(source), tokenizer=str(base), context=999, **keys))
    ).fingerprint


def test_conversations_give_the_same_however_they_are_saved(tmp_path, base):
    save_files(tmp_path, {"clean.jsonl": json_lines(ROWS), **SAVED})
    datasets.Dataset.from_list(ROWS).save_to_disk(tmp_path / "saved", num_shards=2)
    expected = fingerprint_of(tmp_path / "clean.jsonl", base)
    assert [name for name in [*SAVED, "saved"] if fingerprint_of(tmp_path / name, base) != expected] == []
    save_files(tmp_path, {"named.jsonl": json_lines({"text": "a", "talk": messages} for messages in TALKS)})
    assert fingerprint_of(tmp_path / "named.jsonl", base, messages_column="talk") == expected

    files = {"a.jsonl": json_lines(PROMPTS), "b.parquet": PROMPTS}
    files["c.csv"] = "Q;A\n" + "".join(f"{row['prompt']};{row['completion']}\n" for row in PROMPTS)
    save_files(tmp_path, files)
    named = fingerprint_of(tmp_path / "c.csv", base, prompt_column="q", answer_column="a")
    assert fingerprint_of(tmp_path / "a.jsonl", base) == fingerprint_of(tmp_path / "b.parquet", base) == named


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": "Hello"}, "messages holds text, not a list of messages"),
        ({"messages": [["user", "Hi"]]}, "message 1 of messages is a list, not an object"),
        ({"messages": [{"content": "Hi"}]}, "message 1 of messages has no role"),
        ({"messages": [*talk("Hi"), {"role": "bot", "content": "a"}]}, "message 2 of messages has the role 'bot'"),
        ({"messages": talk("Hi", None)}, "message 2 of messages has no content"),
        ({"messages": talk([{"type": "image"}], "A cat")}, "has a part that is not text"),
        ({"messages": talk("\ud83d", "a")}, "half of a character"),
        ({"messages": talk("Hi") + talk("Hi", "Hello")}, "the chat template refuses these messages: .*alternate"),
        ({"messages": [*talk("Hi"), {"role": "assistant", "content": "a", "weight": 0}]}, "has the weight 0"),
        ({"talk": []}, r"there is no key messages among \[talk\]"),
    ],
)
def test_a_broken_record_is_named_by_its_file_and_line(tmp_path, row, message):
    base = save_base(tmp_path / "base", template("gemma3"))
    save_files(tmp_path, {"a.jsonl": json_lines(ROWS[:2]) + "\n" + json_lines([row])})
    with pytest.raises(InputError, match=rf"a\.jsonl, line 4: .*{message}"):
        ours(tmp_path / "a.jsonl", base)


def test_what_is_left_out_or_read_otherwise_is_said(tmp_path, base, said):
    rows = [*ROWS[:2], {"messages": talk("Anyone?")}, {"messages": None}]
    assert len(ours(both_splits(tmp_path, rows), base)) == 2
    assert "2 of the 4 conversations of the test split have no answer" in said.text
    assert "test.jsonl, line 3" in said.text
    with pytest.raises(InputError, match=r"no answer to learn.* cut to data\.context 5"):
        ours(both_splits(tmp_path, ROWS), base, context=5)

    with_text = both_splits(tmp_path, [row | {"text": "a text " * 9} for row in ROWS])
    assert open_source(with_text, tokenizer=str(base), context=8).description.chat is None
    assert "set data.messages_column=messages" in said.text
    keys = {"text_column": "prompt", "target_column": ("completion",)}
    assert open_source(both_splits(tmp_path, PROMPTS), **keys).description.targets == "classes"
    assert "Each different completion is a class" in said.text
    with pytest.raises(InputError, match=r"data\.messages_column does not go with data\.text_column"):
        DataConfig(messages_column="a", text_column="b")


def test_with_no_test_split_every_tenth_is_held_out(tmp_path, base):
    rows = [{"prompt": "a", "completion": "b" * number} for number in range(1, 21)]
    data = open_source(save_files(tmp_path, {"a.jsonl": json_lines(rows)}), tokenizer="bytes")
    assert (data.test.labels[np.arange(2)] >= 0).sum(1).tolist() == [10, 20]
    assert data.train.inputs[np.array([0, 3])].shape == (2, 4)  # the longest has five tokens, and the last is no input
    assert len(data.train) == 18


def test_it_begins_at_the_librarys_loss_shows_a_sample_and_answers_as_its_export_does(tmp_path, base):
    source = both_splits(tmp_path, ROWS)
    run = tmp_path / "run"
    said = tune(tmp_path, base, source).err
    assert "Is the tide in?<|im_end|>\n<|im_start|>assistant\n[[Not yet.<|im_end|>\n]]" in said
    assert "conversations of up to 1,024 tokens" in said

    ids, labels = zip(*trls(ROWS, base, tmp_path, assistant_only_loss=True), strict=True)
    ids = torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in ids], batch_first=True)
    labels = torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in labels], True, padding_value=-100)
    output = transformers.AutoModelForCausalLM.from_pretrained(base)(ids, labels=labels)
    top1 = (output.logits.argmax(2)[:, :-1] == labels[:, 1:]).sum() / (labels >= 0).sum()
    scores = pcn_dist.load(run).evaluate()
    assert (scores["test/loss"], scores["test/top1"]) == pytest.approx((output.loss.item(), top1.item()), rel=1e-5)
    assert scores["test/count"] == 5

    tune(tmp_path, base, source, "train.batch_size=5", "train.max_batches=1", f"run.dir={tmp_path}/one")
    assert metrics(tmp_path / "one")[0]["train/loss"] == pytest.approx(output.loss.item(), rel=1e-5)
    assert "Verdict" in succeed("audit", tmp_path / "one").out
    save_files(tmp_path, {"other.jsonl": json_lines(PROMPTS), "other.txt": "the tide"})
    assert pcn_dist.load(run, [f"data.source={tmp_path}/other.jsonl"]).evaluate()["test/count"] == 4
    assert "holds no conversations" in refusal("evaluate", run, f"data.source={tmp_path}/other.txt")


def test_a_model_learns_its_answers_and_stops_where_the_template_ends_them(tmp_path, base):
    source = both_splits(tmp_path, [ROWS[0], {"messages": talk("Is the tide in?", "No.", system="Be brief.")}])
    tune(tmp_path, base, source, "train={epochs: 30, max_batches: 30, evaluate_every: 0}", "learning.rate=0.02")
    assert succeed("generate", tmp_path / "run", "--prompt", "Is the tide in?", "--temperature", 0).out == "Not yet.\n"
    briefly = talk("Is the tide in?", system="Be brief.")
    assert pcn_dist.load(tmp_path / "run").continue_text(briefly, temperature=0) == "No."

    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    generator = transformers.pipeline("text-generation", tmp_path / "tuned")
    assert generator(briefly, do_sample=False)[0]["generated_text"][-1]["content"] == "No."


TRAINING = ["train={batch_size: 3, epochs: 2, max_batches: 3, precision: fp32}", "learning.epsilon=1e-4"]


def test_more_padding_changes_no_weight(tmp_path, base, monkeypatch):
    source = both_splits(tmp_path, ROWS)
    tune(tmp_path, base, source, *TRAINING, f"run.dir={tmp_path}/tight")
    tight_rows = conversations.PaddedRows.__getitem__

    def loose_rows(self, rows):
        return np.pad(tight_rows(self, rows), [(0, 0), (0, 9)], constant_values=7 if self.is_trained is None else -100)

    monkeypatch.setattr(conversations.PaddedRows, "__getitem__", loose_rows)
    tune(tmp_path, base, source, *TRAINING, f"run.dir={tmp_path}/loose")
    assert_close(weights(tmp_path / "loose"), weights(tmp_path / "tight"), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("sync", ["allreduce", "fsdp"])
def test_three_ranks_agree_with_one(tmp_path, base, sync):
    """The second batch has two samples, so one rank has none."""
    source = both_splits(tmp_path, ROWS)
    succeed(*arguments(tmp_path, base, source, *TRAINING))
    options = ["model=null", f"model.pretrained={base}", f"data={{source: '{source}'}}", "inference=null"]
    train_on(3, tmp_path / "three", *options, "learning=null", *TRAINING, f"learning.sync={sync}")
    assert_close(weights(tmp_path / "three"), weights(tmp_path / "run"), rtol=1e-3, atol=1e-4)
    assert metrics(tmp_path / "three")[-1]["test/loss"] == pytest.approx(
        metrics(tmp_path / "run")[-1]["test/loss"], 1e-4
    )
