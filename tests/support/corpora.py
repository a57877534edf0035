"""Writing text as users have it, and a small tokenizer that marks the start of a text."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import tokenizers

from pcn_dist.data.cache import prepare, read_description
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import token_store

TINY_GPT = {"kind": "module", "factory": "pcn_dist.zoo:GPT", "args": {"blocks": 2, "width": 8, "heads": 2}}
GPT2 = "distilbert/distilgpt2"
# More than one block of `plain_text`. The stored run `text-v2` was trained on it.
LONG_TEXT = "one two\nsix ten\n" * 20_000


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def save_files(folder, contents):
    """Write text, bytes, or a list of rows as Parquet, under each relative path."""
    for name, content in contents.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            pq.write_table(pa.Table.from_pylist(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def stored_tokens(source, **keys):
    """Each split's tokens as the cache has them, and the tokens' names."""
    folder = prepare(DataConfig(source=str(source), context=4, **keys))
    splits = [split for split in ("train", "validation", "test") if token_store.path_of(folder, split).exists()]
    tokens = {split: token_store.mapped_tokens(folder, split).tolist() for split in splits}
    return tokens, read_description(folder).token_names


def stored_texts(source, **keys):
    tokens, names = stored_tokens(source, **keys)
    return {split: "".join(names[token] for token in row) for split, row in tokens.items()}


def marking_tokenizer():
    """Like Llama's, it puts a word mark before whatever it is given."""
    mark = "\u2581"
    pieces = ["<unk>", mark, "\n", "one", "six", *(mark + word for word in ("one", "two", "six", "ten"))]
    tokenizer = tokenizers.Tokenizer(tokenizers.models.Unigram([(piece, -1.0) for piece in pieces], 0))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Metaspace(prepend_scheme="first")
    return tokenizer
