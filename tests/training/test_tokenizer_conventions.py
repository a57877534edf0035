"""Tiny models with the tokenizer conventions of published ones. The expected values are those of transformers."""

import json
import random
from dataclasses import replace
from typing import NamedTuple

import pytest
import tokenizers
import torch
import torch.nn.functional as F
import transformers
from torch.testing import assert_close

import pcn_dist
from pcn_dist import InputError
from pcn_dist.data.cache import prepare, read_description
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import token_store
from tests.support.corpora import json_lines, save_files, stored_tokens
from tests.support.data import open_source
from tests.support.pretrained import SIZES, WORDS, arguments, tune
from tests.support.runs import refusal, succeed

SPECIAL = ["<pad>", "</s>", "<s>", "<sep>", "<cls>", "<unk>"]
NAMES = SPECIAL + WORDS
CAUSAL = transformers.AutoModelForCausalLM
CLASSIFIER = transformers.AutoModelForSequenceClassification
WITH_TYPES = {"model_input_names": ["input_ids", "token_type_ids", "attention_mask"]}
ENDS = {"eos_token": "</s>"}
PADS = {"pad_token": "<pad>"}
LEFT = {"padding_side": "left"}
IDS = {"pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 2}
SMALL = SIZES | IDS | {"initializer_range": 0.3}
GROUPED = SMALL | {"num_key_value_heads": 1, "head_dim": 8}


class Family(NamedTuple):
    kind: str
    single: str
    pair: str
    roles: dict
    sizes: dict
    predicts_tokens: bool = True


FAMILIES = {
    "llama": Family("llama", "<s> $A", "<s> $A <s> $B", ENDS, GROUPED | {"pad_token_id": None}),
    "gemma": Family("gemma3_text", "<s> $A", "<s> $A <s> $B", ENDS | PADS | LEFT, GROUPED),
    "qwen": Family("qwen3", "$A", "$A $B", ENDS | PADS, GROUPED),
    "opt": Family("opt", "</s> $A", "</s> $A </s> $B", ENDS | PADS, SMALL | {"ffn_dim": 16, "init_std": 0.3}),
    "gpt2": Family("gpt2", "$A", "$A $B", ENDS, SMALL | {"pad_token_id": None}),
    "gpt2 padded left": Family("gpt2", "$A", "$A $B", ENDS | PADS | LEFT, SMALL, predicts_tokens=False),
    "bert": Family("bert", "<cls> $A <sep>", "<cls> $A <sep> $B:1 <sep>:1", PADS | WITH_TYPES, SMALL, False),
    "xlnet": Family(
        "xlnet",
        "$A <sep> <cls>:2",
        "$A <sep> $B:1 <sep>:1 <cls>:2",
        ENDS | PADS | LEFT | WITH_TYPES,
        IDS | {"d_model": 16, "d_inner": 16, "n_layer": 2, "n_head": 2, "initializer_range": 0.3},
        predicts_tokens=False,
    ),
    "t5": Family(
        "t5",
        "$A </s>",
        "$A </s> $B </s>",
        ENDS | PADS,
        IDS | {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 2, "num_heads": 2, "decoder_start_token_id": 0},
        predicts_tokens=False,
    ),
    "bart": Family(
        "bart",
        "<s> $A </s>",
        "<s> $A </s> </s> $B </s>",
        ENDS | PADS,
        IDS
        | {"d_model": 16, "init_std": 0.3, "decoder_start_token_id": 1}
        | {f"{half}_{key}": 2 for half in ("encoder", "decoder") for key in ("layers", "attention_heads", "ffn_dim")},
        predicts_tokens=False,
    ),
}
_random = random.Random(0)
TEXTS = [" ".join(_random.choices(WORDS, k=_random.randint(1, 7))) for _ in range(24)]
PAIRS = list(zip(TEXTS, reversed(TEXTS), strict=True))
CONTEXT = 12  # which cuts some pairs, and no single sentence


def save_tokenizer(folder, family, unused=()):
    inner = tokenizers.Tokenizer(tokenizers.models.WordLevel({name: n for n, name in enumerate(NAMES)}, "<unk>"))
    inner.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    special = [(name, number) for number, name in enumerate(SPECIAL)]
    inner.post_processor = tokenizers.processors.TemplateProcessing(family.single, family.pair, special)
    inner.add_special_tokens([*(name for name in SPECIAL if name in family.pair), *unused])
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, **family.roles)
    tokenizer.save_pretrained(folder)
    return tokenizer


def save_model(folder, family, auto_class, **keys):
    """Gemma's tokenizer has one token more than its model has rows."""
    save_tokenizer(folder, family, unused=["<image>"] if family.kind == "gemma3_text" else [])
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(family.kind, vocab_size=len(NAMES), **family.sizes, **keys)
    auto_class.from_config(config).save_pretrained(folder)
    return folder


def save_documents(folder):
    return save_files(folder, {"documents.jsonl": json_lines({"text": text} for text in TEXTS)}) / "documents.jsonl"


def save_samples(folder, samples):
    rows = [{"a": one, "b": other, "label": ("no", "yes")[n % 2]} for n, (one, other) in enumerate(samples)]
    return save_files(folder / "table", {"train.jsonl": json_lines(rows), "test.jsonl": json_lines(rows)})


@pytest.mark.parametrize("name", FAMILIES)
def test_each_document_has_the_librarys_ids_and_one_end_token(tmp_path, name):
    tokenizer = save_tokenizer(tmp_path / "base", FAMILIES[name])
    between = [1] if name in ("llama", "gemma", "qwen", "xlnet") or "gpt2" in name else []  # the others bring theirs
    first, *others = tokenizer(TEXTS)["input_ids"]
    expected = first + [token for document in others for token in between + document]
    assert stored_tokens(save_documents(tmp_path), tokenizer=str(tmp_path / "base"))[0] == {"train": expected}


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.predicts_tokens])
def test_a_language_model_scores_and_continues_prompts_as_the_library_does(tmp_path, name):
    base = save_model(tmp_path / "base", FAMILIES[name], CAUSAL)
    source = save_documents(tmp_path)
    run = tmp_path / "run"

    def check_against(folder):
        model = CAUSAL.from_pretrained(folder)
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        ours = pcn_dist.load(run)
        prompts = [tokenizer(text, return_tensors="pt") for text in TEXTS[:4]]
        assert_close(
            ours.scores(TEXTS[:4]), torch.cat([model(**prompt).logits[:, -1] for prompt in prompts]).softmax(1)
        )
        continued = model.generate(**prompts[0], max_new_tokens=4, do_sample=False, pad_token_id=0)[0].tolist()
        start = len(prompts[0]["input_ids"][0]) - len(TEXTS[0].split())
        expected = tokenizer.decode(continued[start:]).removesuffix(" </s>")
        assert ours.continue_text(TEXTS[0], 4, temperature=0) == expected

        tokens = torch.tensor(stored_tokens(source, tokenizer=str(base))[0]["train"])
        test = tokens[len(tokens) // 2 :]
        used = (len(test) - 1) // CONTEXT * CONTEXT
        loss = F.cross_entropy(model(test[:used].view(-1, CONTEXT)).logits.flatten(0, 1), test[1 : used + 1])
        assert ours.evaluate()["test/loss"] == pytest.approx(loss.item(), rel=1e-5)

    keys = [f"data.context={CONTEXT}", "data.test_share=0.5"]
    tune(tmp_path, base, source, *keys)
    check_against(base)
    tune(tmp_path, base, source, *keys, "train.max_batches=1")
    succeed("export", run, "-o", tmp_path / "tuned")
    check_against(tmp_path / "tuned")


@pytest.mark.parametrize("columns", ["a", "[a, b]"], ids=["sentences", "pairs"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_classifier_scores_as_the_library_scores_each_sample_alone(tmp_path, name, columns):
    base = save_model(tmp_path / "base", FAMILIES[name], CLASSIFIER, id2label={0: "no", 1: "yes"})
    source = save_samples(tmp_path, PAIRS)
    samples = [(text,) for text in TEXTS] if columns == "a" else PAIRS
    inputs = TEXTS if columns == "a" else PAIRS
    cut = {"truncation": True, "max_length": CONTEXT}

    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    text_column = "a" if columns == "a" else ("a", "b")
    data = open_source(source, tokenizer=str(base), context=CONTEXT, text_column=text_column)
    assert data.test.inputs.tolist() == [
        tokenizer(*sample, padding="max_length", **cut).input_ids for sample in samples
    ]

    @torch.no_grad()
    def scores_of(folder):
        model = CLASSIFIER.from_pretrained(folder)
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        assert tokenizer.padding_side == FAMILIES[name].roles.get("padding_side", "right")
        logits = [model(**tokenizer(*sample, return_tensors="pt", **cut)).logits for sample in samples]
        return torch.cat(logits).softmax(1)

    keys = [f"data.context={CONTEXT}", f"data.text_column={columns}"]
    assert "change with the padding" not in tune(tmp_path, base, source, *keys).err
    before = scores_of(base)
    assert_close(pcn_dist.load(tmp_path / "run").scores(inputs), before)
    tune(tmp_path, base, source, *keys, "train.max_batches=1")
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    after = scores_of(tmp_path / "tuned")
    assert_close(pcn_dist.load(tmp_path / "run").scores(inputs), after)
    assert not torch.allclose(before, after)


def test_a_run_on_pairs_takes_a_pair_a_list_or_a_table_and_is_audited(tmp_path):
    base = save_model(tmp_path / "base", FAMILIES["t5"], CLASSIFIER)
    source = save_samples(tmp_path, PAIRS)
    tune(tmp_path, base, source, "data.context=70", "data.text_column=[a, b]")  # long enough for trials to crop it
    model = pcn_dist.load(tmp_path / "run")
    assert_close(model.scores(source / "test.jsonl"), model.scores(PAIRS))
    assert_close(model.scores(PAIRS[1]), model.scores(PAIRS)[1:2])
    with pytest.raises(InputError, match="takes pairs of sentences"):
        model.scores(TEXTS)
    assert "Verdict" in succeed("audit", tmp_path / "run", "--samples", 4).out


def test_bytes_of_a_pair_are_parted_by_the_pad_token_and_the_longer_is_cut(tmp_path):
    source = save_samples(tmp_path, [("ab", "c"), ("abcdefg", "h"), ("a", "bcdefgh"), ("abcd", "efgh")])
    data = open_source(source, tokenizer="bytes", context=5, text_column=("a", "b"))
    rows = ["".join("_" if token == 256 else chr(token) for token in row) for row in data.test.inputs]
    assert rows == ["ab_c_", "abc_h", "a_bcd", "ab_ef"]


def test_a_model_that_reads_its_padding_and_marks_in_the_text_are_warned_of(tmp_path):
    padded_right = FAMILIES["xlnet"]._replace(roles=PADS | WITH_TYPES)
    base = save_model(tmp_path / "base", padded_right, CLASSIFIER)
    source = save_samples(tmp_path, [*PAIRS, ("rivera <sep> riverb", "stonea")])
    said = tune(tmp_path, base, source, "data.context=20", "data.text_column=[a, b]").err
    assert "scores change with the padding, which the tokenizer puts on the right" in said
    assert "1 samples of the test split have <sep> in their text, the first in row 25" in said


def test_a_nested_config_is_told_the_pad_token(tmp_path):
    save_tokenizer(tmp_path / "base", FAMILIES["qwen"])
    text = GROUPED | {"vocab_size": len(NAMES), "pad_token_id": None}
    config = transformers.Gemma3Config(
        text_config=text, vision_config=SIZES | {"image_size": 16, "patch_size": 8}, mm_tokens_per_image=4
    )
    CAUSAL.from_config(config).save_pretrained(tmp_path / "base")
    tune(tmp_path, tmp_path / "base", save_samples(tmp_path, PAIRS), "data.text_column=a", "data.context=8")
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    assert json.loads((tmp_path / "tuned/config.json").read_text())["text_config"]["pad_token_id"] == 0


def test_a_token_with_no_row_is_refused_where_it_is_used(tmp_path):
    base = save_model(tmp_path / "base", FAMILIES["gemma"], CAUSAL)
    save_files(tmp_path, {"images.txt": "rivera <image> " * 60})
    assert "and not '<image>'" in refusal(*arguments(tmp_path, base, tmp_path / "images.txt", "data.context=4"))
    tune(tmp_path, base, save_documents(tmp_path), "data.context=4")
    assert "and not '<image>'" in refusal("generate", tmp_path / "run", "--prompt", "<image>")
    assert "and not '<image>'" in refusal("evaluate", tmp_path / "run", f"data.source={tmp_path}/images.txt")


def test_the_start_token_stays_in_a_full_window_unless_the_key_leaves_it_out(tmp_path):
    base = save_model(tmp_path / "base", FAMILIES["llama"], CAUSAL)
    source = save_documents(tmp_path)
    model = CAUSAL.from_pretrained(base)
    prompt = " ".join(WORDS[:6])
    for key, fed in (("null", [2, 9, 10, 11]), ("false", [8, 9, 10, 11])):
        tune(tmp_path, base, source, "data.context=4", f"data.start_token={key}", f"run.dir={tmp_path / key}")
        assert_close(pcn_dist.load(tmp_path / key).scores(prompt), model(torch.tensor([fed])).logits[:, -1].softmax(1))
    assert 2 not in stored_tokens(source, tokenizer=str(base), start_token=False)[0]["train"]


def test_a_stored_run_goes_on_without_start_tokens_left_padding_or_types(tmp_path):
    def as_an_earlier_run(source, family, **keys):
        save_tokenizer(tmp_path / family, FAMILIES[family])
        config = DataConfig(source=str(source), context=CONTEXT, tokenizer=str(tmp_path / family), **keys)
        fresh = read_description(prepare(config))
        folder = prepare(config, run=replace(fresh, reading=2, start_tokens=(), pads_left=False, token_types=()))
        return token_store.mapped_tokens(folder, "train").tolist(), read_description(folder)

    ids = [[NAMES.index(word) for word in text.split()] for text in TEXTS]
    tokens, _ = as_an_earlier_run(save_documents(tmp_path), "llama")
    assert tokens == [token for document in ids for token in [1, *document]][1:]
    tokens, description = as_an_earlier_run(save_samples(tmp_path, PAIRS), "xlnet", text_column="a")
    assert tokens[:CONTEXT] == [*ids[0], 3, 4, *[0] * CONTEXT][:CONTEXT]
    assert description.token_types == ()
