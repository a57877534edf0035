"""Networks that a release saved whole, with `torch.save`. 73fced5 could not: its activations were lambdas."""

import copy
import gc
import importlib
import io
import pickletools
import subprocess
import sys
import types
import zipfile

import pytest
import torch
from torch.nn.utils import prune
from torch.testing import assert_close

import pcn_dist
from pcn_dist import pickling
from pcn_dist.data.description import Description
from pcn_dist.training.pretrained.text_inputs import mask_padding
from tests.support.releases import RELEASES, assert_as_released, cases
from tests.support.runs import REPOSITORY

EXPLICIT = ["dense", "conv", "mupc", "hybrid", "temporal", "paper", "own", "sequential"]
HOOKED = ["gpt", "resnet", "mlp"]
NETWORKS = {"6ee2c84": EXPLICIT, "a60c129": EXPLICIT + HOOKED, "f98b272": EXPLICIT + HOOKED}

# Each fork has imported torch alone, as a user's new process has. It trains what it loaded, and saves the weights.
FIRST_LOAD = """
import os, sys, torch
releases, output, *names = sys.argv[1:]
sys.path.append(releases)
for release in names:
    if os.fork() == 0:
        assert "pcn_dist" not in sys.modules
        networks = torch.load(f"{releases}/{release}/networks.pt", weights_only=False)
        from released_cases import trained
        torch.save({name: trained(network, name) for name, network in networks.items()}, f"{output}/{release}.pt")
        os._exit(0)
    assert os.wait()[1] == 0
"""


def load(release):
    return torch.load(RELEASES / release / "networks.pt", weights_only=False)


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return file


def attributes_by_class(networks):
    """For each class of pcn_dist that the networks hold, the attributes that all of its instances have."""
    attributes, seen, waiting = {}, set(), [networks]
    while waiting:
        value = waiting.pop()
        if id(value) in seen or isinstance(value, type | types.FunctionType | types.ModuleType):
            continue
        seen.add(id(value))
        if type(value).__module__.startswith("pcn_dist"):
            own = set(getattr(value, "__dict__", ()))
            attributes[type(value)] = attributes.get(type(value), own) & own
        waiting += gc.get_referents(value)
    return attributes


@pytest.fixture(scope="module")
def todays():
    networks = cases.networks()
    for name, network in networks.items():
        cases.trained(network, name)
    return networks


def test_a_new_process_loads_them_and_trains_them_as_their_release_did(tmp_path):
    subprocess.run([sys.executable, "-c", FIRST_LOAD, RELEASES, tmp_path, *NETWORKS], check=True, cwd=REPOSITORY)
    for release, names in NETWORKS.items():
        weights = torch.load(tmp_path / f"{release}.pt")
        assert list(weights) == names
        for name in names:
            assert_as_released(weights[name], release, f"network-{name}")


@pytest.mark.parametrize("release", NETWORKS)
def test_they_have_every_attribute_of_todays(todays, release):
    expected = attributes_by_class(todays)
    for cls, attributes in attributes_by_class(load(release)).items():
        assert expected[cls] - attributes == set(), f"Give these attributes of {cls.__name__} a value in pickling.py."


@pytest.mark.parametrize("release", NETWORKS)
def test_they_print_copy_and_save_again(todays, release):
    for name, network in load(release).items():
        assert repr(network) == repr(todays[name])
        again = torch.load(saved(copy.deepcopy(network)), weights_only=False)
        again.load_state_dict(network.state_dict())
        assert_as_released(cases.trained(again, name), release, f"network-{name}")


@pytest.mark.parametrize("release", ["a60c129", "f98b272"])
def test_they_still_follow_the_model_that_they_were_made_from(release):
    network = load(release)["sequential"]
    layer = network.follow_origin.module[1]
    prune.l1_unstructured(layer, "weight", amount=0.5)
    before = layer.weight_orig.detach().clone()
    cases.trained(network, "sequential")
    assert torch.equal(layer.weight_orig != before, layer.weight_mask.bool())


class Masked(torch.nn.Module):
    def forward(self, tokens, attention_mask=None):
        return attention_mask


def test_a_new_pickle_names_no_module_that_may_move(todays):
    masked = Masked()
    mask_padding(masked, Description(shape=(4,), sequences=False, classes=(), white=None, pad_token=0))
    with zipfile.ZipFile(saved([todays, masked])) as archive:
        operations = list(pickletools.genops(archive.read("archive/data.pkl")))
    modules = {argument.split()[0] for operation, argument, _ in operations if operation.name == "GLOBAL"}
    assert {module for module in modules if module.startswith("pcn_dist")} == {"pcn_dist.pickling", "pcn_dist.zoo"}


def test_a_new_pickle_loads_after_its_class_has_moved(monkeypatch):
    network = pcn_dist.build(4, 2, hidden=[3])
    file = saved(network)
    moved = types.SimpleNamespace(Renamed=type("Renamed", (pcn_dist.Dense,), {}))
    monkeypatch.setitem(sys.modules, "pcn_dist.elsewhere", moved)
    monkeypatch.setitem(pickling._HOMES, "Dense", "elsewhere:Renamed")
    loaded = torch.load(file, weights_only=False)
    assert type(loaded.up0) is moved.Renamed
    assert_close(loaded.state_dict(), network.state_dict())


def test_every_name_leads_somewhere_and_hides_no_module():
    assert all(callable(getattr(pickling, name)) for name in pickling._HOMES)
    for module in pickling._GONE_MODULES:
        path = REPOSITORY / "pcn_dist" / module.replace(".", "/")
        assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists()
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("pcn_dist.model.never")
