"""Seeded property-based tests of the config reader."""

import contextlib
from typing import get_type_hints

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from pcn_dist import InputError
from pcn_dist.templates import recipes
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.config_files import read_config

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
KEYS = [f"{name}.{key}" for name, kind in get_type_hints(Config).items() for key in kind.__dataclass_fields__]

valid_values = st.fixed_dictionaries(
    {},
    optional={
        "run.seed": st.integers(0, 2**63 - 1),
        "learning.rate": st.floats(1e-300, 1e300),
        "learning.schedule": st.sampled_from(["constant", "cosine", "linear"]),
        "model.hidden": st.lists(st.integers(1, 10**6), max_size=5),
        "data.flip": st.booleans(),
        "train.max_batches": st.none() | st.integers(0, 10**9),
        "wandb.name": st.sampled_from(["no", "off", "null", "None", "1e3", "007", "~"]) | st.text(min_size=1),
    },
)
any_value = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "config.yaml"


def nested(values):
    sections = {}
    for key, value in values.items():
        section, name = key.split(".")
        sections.setdefault(section, {})[name] = value
    return sections


@SEEDED
@given(valid_values, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"]), st.booleans())
def test_valid_values_come_back_in_any_encoding_and_style(path, values, encoding, newline, flow):
    path.write_bytes(yaml.safe_dump(nested(values), default_flow_style=flow, line_break=newline).encode(encoding))
    read = read_config(path).as_dict()
    expected = {key: None if value == "None" else value for key, value in values.items()}  # as W&B's sweeps write it
    assert {key: read[key.split(".")[0]][key.split(".")[1]] for key in values} == expected


@SEEDED
@given(st.sampled_from(KEYS), any_value)
def test_any_value_is_refused_clearly_or_survives_being_stored(path, key, value):
    path.write_text(yaml.safe_dump(nested({key: value})))
    try:
        config = read_config(path)
    except InputError as error:
        assert path.name in str(error)
        return
    path.write_text(yaml.safe_dump(config.as_dict()))
    assert read_config(path) == config


@SEEDED
@given(st.sampled_from(list(recipes().values())), st.integers(0, 400), st.integers(0, 5), st.binary(max_size=4))
def test_a_damaged_recipe_is_a_config_or_an_input_error(path, recipe, position, removed, inserted):
    content = recipe.read_bytes()
    path.write_bytes(content[:position] + inserted + content[position + removed :])
    with contextlib.suppress(InputError):
        assert isinstance(read_config(path), Config)


@SEEDED
@given(st.sampled_from(KEYS), st.text())
def test_any_override_is_a_config_or_an_input_error(key, text):
    with contextlib.suppress(InputError):
        assert isinstance(read_config(recipes()["digits"], [f"{key}={text}"]), Config)
