"""A few conversations, and a tiny model whose tokenizer was made from them."""

from importlib import resources

import tokenizers
import torch
import transformers

from tests.support.pretrained import SIZES

MARKS = [
    *("<s>", "</s>", "<|im_start|>", "<|im_end|>", "<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>"),
    *("<start_of_turn>", "<end_of_turn>", "<|system|>", "<|user|>", "<|assistant|>", "<|end|>"),
]


def talk(*turns, system=None):
    messages = [{"role": ("user", "assistant")[turn % 2], "content": text} for turn, text in enumerate(turns)]
    return [{"role": "system", "content": system}, *messages] if system else messages


TALKS = [
    talk("Is the tide in?", "Not yet."),
    talk("Un café?", "Oui, merci.", "And the mill?", " It turns.\n\nSlowly 🙂", system="Be brief."),
    talk("Say yes", "yes", "Say yes", "yes", "And then?"),
    talk("Tell me of " + "the tide and " * 30, "It turns."),
    talk("Go on.", "The wheel " + "turns and " * 40),
]


def template(name):
    """A published model's chat template, as TRL keeps it."""
    return resources.files("trl").joinpath(f"chat_templates/{name}.jinja").read_text("utf-8")


def save_base(folder, chat_template):
    """Its tokens may span the border of a prompt and its answer, as those of published tokenizers do."""
    inner = tokenizers.Tokenizer(tokenizers.models.BPE())
    inner.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    inner.decoder = tokenizers.decoders.ByteLevel()
    alphabet = tokenizers.pre_tokenizers.ByteLevel.alphabet()
    trainer = tokenizers.trainers.BpeTrainer(initial_alphabet=alphabet, special_tokens=MARKS, show_progress=False)
    inner.train_from_iterator([message["content"] for messages in TALKS for message in messages], trainer)
    inner.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, bos_token="<s>", eos_token="</s>")
    tokenizer.chat_template = chat_template
    tokenizer.save_pretrained(folder)
    torch.manual_seed(0)
    keys = {"vocab_size": len(tokenizer), "bos_token_id": 0, "eos_token_id": 1, "initializer_range": 0.3}
    transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES, **keys)).save_pretrained(folder)
    return folder
