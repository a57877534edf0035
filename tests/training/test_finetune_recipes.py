"""The recipes that fine-tune published models. Before its first batch, each scores what the model's library scores."""

import json
import shlex

import peft
import pytest
import timm
import torch
import torch.nn.functional as F
import transformers
from PIL import Image
from torch.testing import assert_close

import pcn_dist
from pcn_dist.templates import recipes
from tests.support import pretrained
from tests.support.chat import save_base, talk, template
from tests.support.pages import code_blocks
from tests.support.runs import metrics, succeed, summary, train, without_report


def write_documents(folder, **documents_by_split):
    folder.mkdir()
    for split, documents in documents_by_split.items():
        (folder / f"{split}.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in documents))
    return folder


def test_distilgpt2_begins_at_the_librarys_loss(tmp_path):
    held_out = ["The tide turns.", "Every boat swings round."]
    corpus = write_documents(tmp_path / "corpus", train=held_out * 5, test=held_out)
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokens = torch.tensor([tokenizer.encode(tokenizer.eos_token.join(held_out))])
    options = [f"data.source={corpus}", f"data.context={tokens.shape[1] - 1}", "train.precision=fp32"]
    train(tmp_path / "run", *options, "train.max_batches=0", config="finetune-distilgpt2")

    with torch.no_grad():
        expected = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")(tokens, labels=tokens)
    assert pcn_dist.load(tmp_path / "run").evaluate()["test/loss"] == pytest.approx(expected.loss.item(), rel=1e-5)


def test_the_text_recipe_trains(tmp_path):
    """On a small model of the same kind, since each of DistilGPT2's checkpoints takes a gigabyte."""
    base = pretrained.save_language_model(tmp_path / "base")
    documents = [" ".join(pretrained.WORDS)] * 20
    corpus = write_documents(tmp_path / "corpus", train=documents, test=documents[:2])
    options = [f"data.source={corpus}", "data.context=8", f"model.pretrained={base}", "train.evaluate_batches=1"]
    train(tmp_path / "run", *options, "train.max_batches=2", "train.batch_size=4", config="finetune-distilgpt2")
    first, second = (row["validation/loss"] for row in metrics(tmp_path / "run"))
    assert second < first and summary(tmp_path / "run")["status"] == "finished"


def test_the_chat_recipe_goes_from_a_file_to_a_reply_and_to_folders_as_the_manual_says(tmp_path, monkeypatch):
    """On a tiny model with SmolLM2's template."""
    monkeypatch.chdir(tmp_path)
    base = save_base(tmp_path / "base", template("smollm2"))
    (line,) = code_blocks("docs/pretrained.md", "json")
    (tmp_path / "conversations.jsonl").write_text(f"{line.strip()}\n" * 20)
    training, generating, *exports = (
        shlex.split(command)[1:] for command in code_blocks("docs/pretrained.md", "sh")[1].strip().splitlines()
    )
    with without_report():
        succeed(*training, f"model.pretrained={base}", "learning.rate=0.05")
    reply = succeed(*generating, "--tokens", 8).out
    for export in exports:
        succeed(*export)

    loaded = {"peft": peft, "transformers": transformers}
    exec(code_blocks("docs/pretrained.md", "python")[0], loaded)
    tokenizer = loaded["chat"].tokenizer
    prompt = talk(generating[generating.index("--prompt") + 1])
    tokens = tokenizer.apply_chat_template(prompt, add_generation_prompt=True, return_tensors="pt")["input_ids"]
    for model in (loaded["with_adapters"], loaded["chat"].model):
        answer = model.generate(input_ids=tokens, max_new_tokens=8, do_sample=False)[0, tokens.shape[1] :]
        assert tokenizer.decode(answer, skip_special_tokens=True) + "\n" == reply
    untrained = transformers.AutoModelForCausalLM.from_pretrained(base)
    assert not torch.allclose(untrained(tokens).logits, loaded["chat"].model(tokens).logits, atol=0.01)


def test_resnet18_begins_at_timms_scores_and_trains(tmp_path):
    rows_of_classes = {"n01440764": 0, "n02102040": 217, "n03888257": 701}  # tench, English springer, parachute
    files = pretrained.write_photos(tmp_path / "photos", rows_of_classes, each=1)
    options = [f"data.source={tmp_path}/photos", "data.workers=0", "train.precision=fp32"]
    train(tmp_path / "start", *options, "train.max_batches=0", config="finetune-resnet18")

    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    with torch.no_grad():
        logits = model(torch.stack([transform(Image.open(file)) for file in files]))[:, [*rows_of_classes.values()]]
    assert_close(pcn_dist.load(tmp_path / "start").scores(files), F.softmax(logits, 1))

    train(tmp_path / "run", *options, "data.image_size=32", "train.max_batches=1", config="finetune-resnet18")
    assert summary(tmp_path / "run")["status"] == "finished" and summary(tmp_path / "run")["test/count"] == 3


def test_the_manual_shows_the_recipes_as_they_are():
    shown = code_blocks("docs/pretrained.md", "yaml")
    for name, block in zip(("finetune-smollm2", "finetune-distilgpt2", "finetune-resnet18"), shown, strict=True):
        assert recipes()[name].read_text().partition("\n")[2].strip() == block.strip()
