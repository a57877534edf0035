"""Finds the columns of a table that hold conversations, and reads each row as one.

A table has either a column of messages, or one of prompts and one of answers. They are known by their names, and never
by what they hold. A faulty row raises an `InputError`, to which the caller adds the file and the line.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from pcn_dist.data.chat import Conversation, Message
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora.json_lines import HALF_A_CHARACTER, noun_for
from pcn_dist.data.formats.tabular.table_columns import USUAL_TEXT_COLUMN, find_columns, normalised
from pcn_dist.data.formats.tabular.table_parts import Table
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_ROLES = ("system", "developer", "user", "assistant", "tool", "function", "ipython")
# ShareGPT and Gemini have other words for the same things.
_USUAL_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant"}
_USUAL_KEYS = {"from": "role", "value": "content"}
_FORM = 'like {"role": "user", "content": "..."}'


class ChatColumns(NamedTuple):
    """The names of a table's columns of conversations. It has `messages`, or else `prompt` and `answer`."""

    messages: str | None = None
    prompt: str | None = None
    answer: str | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in self if name is not None]


# These go to the chat template if a row has them, as they do in TRL.
TEMPLATE_COLUMNS = ("tools", "chat_template_kwargs")


def chat_columns(table: Table, reading: Reading) -> ChatColumns | None:
    """Return the columns that the config names, or else those of the usual names, or None if it is another table."""
    config = reading.config
    if config.messages_column:
        return ChatColumns(messages=_named(config.messages_column, "messages_column", table))
    if config.prompt_column or config.answer_column:
        prompt = _named(config.prompt_column or "prompt", "prompt_column", table)
        return ChatColumns(prompt=prompt, answer=_named(config.answer_column or "completion", "answer_column", table))
    if config.text_column or config.target_column or reading.has_old_text_rules:
        return None

    usable = _usable_columns(table, config)
    if "messages" in usable:
        columns = ChatColumns(messages=usable["messages"])
        key = f"data.messages_column={columns.messages}"
    elif "prompt" in usable and "completion" in usable:
        columns = ChatColumns(prompt=usable["prompt"], answer=usable["completion"])
        key = f"data.prompt_column={columns.prompt}"
    else:
        return None
    if USUAL_TEXT_COLUMN in usable:
        reading.warn(f"The column text of {table.path} is read. To train on its answers alone instead, set {key}.")
        return None
    return columns


def conversation_of(cells: Mapping[str, Any], columns: ChatColumns) -> Conversation:
    """Return a row's conversation, given its cells by their columns' names. A row with a gap has no messages."""
    keywords = _parsed(cells.get("chat_template_kwargs") or {}, "chat_template_kwargs")
    if not isinstance(keywords, dict):
        raise InputError(f"chat_template_kwargs holds {noun_for(keywords)}, not an object")
    keywords = _without_nulls(keywords)
    if tools := _parsed(cells.get("tools") or [], "tools"):
        keywords["tools"] = _without_nulls(tools)
    if columns.messages is not None:
        return Conversation(read_messages(cells[columns.messages] or [], columns.messages), keywords=keywords)

    assert columns.prompt is not None and columns.answer is not None
    prompt = _as_turns(cells[columns.prompt], "user", columns.prompt)
    answer = _as_turns(cells[columns.answer], "assistant", columns.answer)
    if not prompt or not answer:
        return Conversation([])
    return Conversation(prompt + answer, first_trained=len(prompt), keywords=keywords)


def read_messages(value: Any, name: str) -> list[Message]:
    """Return a list of messages in the form that chat templates take. `name` is what errors call it."""
    value = _parsed(value, name)
    if not isinstance(value, list):
        raise InputError(f"{name} holds {noun_for(value)}, not a list of messages {_FORM}")
    return [_message(item, f"message {number} of {name}") for number, item in enumerate(value, start=1)]


def _named(name: str, key: str, table: Table) -> str:
    if not table.header:
        raise InputError(f"{table.path} is empty.")
    (column,) = find_columns([name], table.header, f"data.{key}", table.path)
    return table.header[column]


def _usable_columns(table: Table, config: DataConfig) -> dict[str, str]:
    ignored = set(map(normalised, config.ignore_columns))
    return {normalised(name): name for name in table.header if normalised(name) not in ignored}


def _as_turns(cell: Any, role: str, name: str) -> list[Message]:
    """Return a prompt or an answer as messages: one of this role, unless it is a list of them already."""
    if isinstance(cell, list):
        return read_messages(cell, name)
    text = "" if cell is None else _text_of(cell, name)
    return [{"role": role, "content": text}] if text.strip() else []


def _message(item: Any, name: str) -> Message:
    item = _parsed(item, name)
    if not isinstance(item, dict):
        raise InputError(f"{name} is {noun_for(item)}, not an object {_FORM}")
    message = {}
    for key, value in _without_nulls(item).items():
        key = normalised(key)
        message[_USUAL_KEYS.get(key, key)] = value
    if "role" not in message:
        raise InputError(f"{name} has no role")
    role = normalised(str(message["role"]))
    message["role"] = _USUAL_ROLES.get(role, role)
    if message["role"] not in _ROLES:
        raise InputError(f"{name} has the role {role!r}, and not system, user, assistant or tool")
    if message["role"] == "assistant" and message.get("weight") == 0:  # OpenAI's mark for an answer not to learn
        raise InputError(
            f"{name} has the weight 0, but every answer of a conversation is trained on. Put the turns that are only "
            "context into a list under prompt, and the others under completion"
        )
    if "content" not in message and "tool_calls" not in message:
        raise InputError(f"{name} has no content")
    message["content"] = _text_of(message.get("content", ""), f"the content of {name}")
    return message


def _text_of(content: Any, name: str) -> str:
    """Return a text, a number as JSON spells it, or the text of a list of parts such as {"type": "text", ...}."""
    if isinstance(content, list):
        if not all(isinstance(part, dict) and isinstance(part.get("text"), str) for part in content):
            raise InputError(f"{name} has a part that is not text")
        content = "".join(part["text"] for part in content)
    elif isinstance(content, int | float):
        content = json.dumps(content)
    if not isinstance(content, str):
        raise InputError(f"{name} holds {noun_for(content)}, not text")
    if half := HALF_A_CHARACTER.search(content):
        raise InputError(f"{name} holds {half[0]!a}, which is half of a character")
    return content


def _parsed(value: Any, name: str) -> Any:
    """Return a list or an object, which a CSV or Parquet file may hold as the text of its JSON."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    try:
        return json.loads(value, strict=False)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{name} is broken JSON ({error})") from error


def _without_nulls(value: Any) -> Any:
    """Drop the keys that are null, at any depth. Parquet gives each object the keys of all others."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_without_nulls(item) for item in value]
    return value
