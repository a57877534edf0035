"""Loads a model, a tokenizer or a config from a folder or the Hugging Face Hub, and asks the Hub only when it must.

What the Hub's local cache holds is loaded with no network at all, since a compute node may have none. What it lacks is
fetched by one process, while the others that share the cache wait. No code that comes with a model is run.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pcn_dist.locks import locked

T = TypeVar("T")

# For each part of a repository, the files of which any one shows that it has been fetched.
CONFIG = ("config.json",)
IMAGE_PROCESSOR = ("preprocessor_config.json", "processor_config.json")
TOKENIZER = ("tokenizer_config.json", "tokenizer.json", "vocab.json", "vocab.txt", "spiece.model", "tokenizer.model")
WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")


def load(
    loader: Callable[[], T], name: str, part: Sequence[str], *, revision: str | None = None, cache: str | None = None
) -> T:
    """Return what `loader` returns, and let it use the network only if the cache does not serve.

    Args:
        loader: Calls a library that reads from `name`.
        name: A repository, or a local path.
        part: What it reads, such as `WEIGHTS`.
        revision: The branch or commit that it reads, if not the main one.
        cache: The cache that it uses, if not the usual one.

    Raises:
        Exception: Whatever the library raises, which `reason` puts in one line.
    """
    if Path(name).exists():
        return loader()
    import huggingface_hub

    huggingface_hub.utils.validate_repo_id(name)
    locks = Path(cache or huggingface_hub.constants.HF_HUB_CACHE).expanduser() / ".locks"
    stem = f"pcn-dist--{name.replace('/', '--')}--{part[0]}"
    # A library takes a file that has not arrived for one that does not exist, so this marks a fetch until it has ended.
    unfinished = locks / f"{stem}.unfinished"

    def is_fetched() -> bool:
        return any(_is_cached(name, file, revision, cache) for file in part) and not unfinished.exists()

    was_fetched = is_fetched()
    if was_fetched:
        with contextlib.suppress(Exception), offline():  # the cache may hold only some of the files
            return loader()
    if huggingface_hub.constants.HF_HUB_OFFLINE:
        return loader()

    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # a cache that is read-only needs no lock
            locks.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(locks / f"{stem}.lock"))
        if was_fetched or not is_fetched():
            return _fetch(loader, unfinished)
    return load(loader, name, part, revision=revision, cache=cache)  # another process has fetched it meanwhile


def from_pretrained(auto_class: Any, name: str, part: Sequence[str], **keywords: Any) -> Any:
    """Return `auto_class.from_pretrained(name, **keywords)` of transformers, by the rules of `load`."""
    keywords["trust_remote_code"] = False  # unset, transformers asks on the terminal
    loader = functools.partial(auto_class.from_pretrained, name, **keywords)
    return load(loader, name, part, revision=keywords.get("revision"), cache=keywords.get("cache_dir"))


def load_tokenizer(name: str) -> Any:
    """Return transformers' tokenizer of a repository, a folder or a `tokenizer.json`. It raises as `load` does."""
    transformers = importlib.import_module("transformers")  # an extra, which may be missing

    if Path(name).is_file():
        return transformers.PreTrainedTokenizerFast(tokenizer_file=name)

    def load_whole() -> Any:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        # With no vocabulary at hand, transformers makes a tokenizer that has little but its special tokens.
        files = ["tokenizer.json", "tekken.json", "tokenizer.model", *tokenizer.vocab_files_names.values()]
        if tokenizer.vocab_files_names and not any(_has_file(name, file) for file in files):
            raise FileNotFoundError(f"{name} has no vocabulary, such as a tokenizer.json.")
        return tokenizer

    return load(load_whole, name, TOKENIZER)


def reason(error: BaseException) -> str:
    """Return a library's error in one line, with what the Hub's server said, as that a model needs a login."""
    first_line = str(error).strip().partition("\n")[0]
    if "trust_remote_code" in str(error):
        return "It comes with code of its own, which is never run."
    cause: BaseException | None = error
    while cause is not None:
        server_message = getattr(cause, "server_message", None)
        if server_message:
            return f"{first_line} The Hub says: {' '.join(server_message.split())}"
        cause = cause.__cause__
    return first_line


def _fetch(loader: Callable[[], T], unfinished: Path) -> T:
    """Call `loader` with the network, or on the cache as it is if the Hub does not answer."""
    import huggingface_hub

    endpoint = huggingface_hub.constants.ENDPOINT
    try:
        # Several of the libraries' calls have no timeout, and a firewall that drops packets holds each for minutes.
        huggingface_hub.get_session().head(
            endpoint, timeout=huggingface_hub.constants.HF_HUB_ETAG_TIMEOUT, follow_redirects=False
        )
    except Exception as silence:  # the classes are those of whichever HTTP client the library has
        try:
            with offline():
                return loader()
        except Exception as error:
            raise ConnectionError(
                f"{endpoint} does not answer ({reason(silence)}), and the cache does not serve. Fetch the model on a "
                f"machine that has a network and shares HF_HOME, with train.max_batches=0. Cause: {reason(error)}"
            ) from error
    with contextlib.suppress(OSError):
        unfinished.touch()
    result = loader()
    with contextlib.suppress(OSError):
        unfinished.unlink()
    return result


@contextlib.contextmanager
def offline() -> Iterator[None]:
    """Within this, all libraries act as under `HF_HUB_OFFLINE=1`. timm has no keyword for that."""
    from huggingface_hub import constants

    was_offline = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline


def _has_file(name: str, file: str) -> bool:
    return Path(name, file).exists() if Path(name).is_dir() else _is_cached(name, file)


def _is_cached(repository: str, file: str, revision: str | None = None, cache: str | None = None) -> bool:
    import huggingface_hub

    return isinstance(huggingface_hub.try_to_load_from_cache(repository, file, cache, revision), str)
