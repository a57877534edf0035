"""Tiny models, saved as their libraries save published ones, and data for them."""

import random

import numpy as np
import timm
import tokenizers
import torch
import transformers
from PIL import Image

from tests.support.runs import succeed, without_report

SPECIAL = ["[PAD]", "[CLS]", "[SEP]", "<end>"]
WORDS = [f"{head}{tail}" for head in ("river", "stone") for tail in "abcdefghij"]
SIZES = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}


def save_tokenizer(folder, as_bert=False):
    vocabulary = {name: number for number, name in enumerate(SPECIAL + WORDS)}
    inner = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, WORDS[0]))
    inner.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    roles = {"eos_token": "<end>"}
    if as_bert:
        inner.post_processor = tokenizers.processors.BertProcessing(("[SEP]", 2), ("[CLS]", 1))
        roles = {"pad_token": "[PAD]", "cls_token": "[CLS]", "sep_token": "[SEP]"}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, **roles)
    tokenizer.save_pretrained(folder)
    return tokenizer


def save_text_model(folder, auto_class, kind, dtype=torch.float32, **keys):
    """Its weights are large, so that its answers depend on its inputs."""
    keys = {"vocab_size": len(SPECIAL + WORDS), "max_position_embeddings": 8, "initializer_range": 0.3} | keys
    config = transformers.AutoConfig.for_model(kind, **SIZES, bos_token_id=3, eos_token_id=3, **keys)
    auto_class.from_config(config).to(dtype).save_pretrained(folder)
    return folder


def save_language_model(folder, kind="gpt2", **keys):
    save_tokenizer(folder)
    return save_text_model(folder, transformers.AutoModelForCausalLM, kind, **keys)


def save_image_model(folder, processor, labels=("cat", "dog", "emu")):
    sizes = {"embedding_size": 4, "hidden_sizes": [4, 8], "depths": [1, 1], "layer_type": "basic"}
    config = transformers.ResNetConfig(**sizes, id2label=dict(enumerate(labels)))
    transformers.ResNetForImageClassification(config).save_pretrained(folder)
    processor.save_pretrained(folder)
    return folder


def save_timm_model(folder, name="test_resnet", labels=("cat", "dog", "emu"), **pipeline):
    model = timm.create_model(name, num_classes=len(labels))
    model.pretrained_cfg |= pipeline
    timm.models.save_for_hf(model, folder, model_config={"label_names": list(labels)}, safe_serialization=True)
    return folder


def write_words(path, count=400):
    path.write_text(" ".join(random.Random(0).choices(WORDS, k=count)))
    return path


def write_photos(folder, classes=("cat", "dog", "emu"), each=3):
    """Smooth pictures of mixed sizes, under `train` and `test`. Returns the test files, in the order of classes."""
    rng = np.random.default_rng(0)
    for split in ("train", "test"):
        for name in classes:
            (folder / split / name).mkdir(parents=True)
            for number in range(each):
                coarse = Image.fromarray(rng.integers(256, size=(4, 4, 3), dtype=np.uint8))
                size = rng.integers(30, 70, 2).tolist()
                coarse.resize(size, Image.Resampling.BICUBIC).save(folder / split / name / f"{number}.png")
    return sorted(folder.glob("test/*/*.png"))


def arguments(folder, base, source, *overrides):
    """Those of `pcn-dist train`, with a config that names nothing but the model and the data."""
    config = folder / "tune.yaml"
    config.write_text(f"model: {{pretrained: '{base}'}}\ndata: {{source: '{source}'}}\ntrain: {{batch_size: 4}}\n")
    return ["train", config, f"run.dir={folder / 'run'}", "train.max_batches=0", *overrides]


def tune(folder, base, source, *overrides):
    with without_report():
        return succeed(*arguments(folder, base, source, *overrides))
