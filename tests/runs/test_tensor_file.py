"""The files of format version 1, against the safetensors library."""

import weakref

import safetensors.torch
import torch
from torch.testing import assert_close

from pcn_dist.runs.lazy_tensors import LazyTensors, outline_of
from pcn_dist.runs.tensor_file import open_tensors, read_tensors, write_tensors


def odd_tensors():
    matrix = torch.randn(3, 5)
    return {
        "flags": torch.tensor([True, False, True]),
        "matrix": matrix,
        "tied": matrix,
        "transposed": matrix.T,
        "column": matrix[:1, 2],
        "größe": torch.randn(7).bfloat16(),
        "count": torch.tensor(4),
        "empty": torch.zeros(0, 3, dtype=torch.float64),
        "maps": torch.randn(2, 3, 2, 2).to(memory_format=torch.channels_last),
    }


def test_the_library_reads_what_is_written_and_the_other_way_round(tmp_path):
    tensors = odd_tensors()
    write_tensors(tmp_path / "ours", tensors, {"name": "é"})
    assert_close(safetensors.torch.load_file(tmp_path / "ours"), tensors, rtol=0, atol=0)
    read, record = read_tensors(tmp_path / "ours")
    assert record == {"name": "é"}
    assert_close(read, tensors, rtol=0, atol=0)

    safetensors.torch.save_file(read, tmp_path / "theirs")
    assert_close(read_tensors(tmp_path / "theirs", foreign_ok=True)[0], tensors, rtol=0, atol=0)


def test_writing_holds_no_more_than_two_tensors_at_a_time(tmp_path):
    alive = weakref.WeakSet()
    most_alive = []

    def read(name):
        tensor = torch.ones(4)
        alive.add(tensor.untyped_storage())
        most_alive.append(len(alive))
        return tensor

    outline = outline_of({str(number): torch.ones(4) for number in range(10)})
    write_tensors(tmp_path / "file", LazyTensors(outline, read), {})
    assert len(most_alive) == 10 and max(most_alive) <= 2


def test_an_open_file_can_be_read_after_it_was_pruned(tmp_path):
    tensors = odd_tensors()
    write_tensors(tmp_path / "file", tensors, {})
    stored = open_tensors(tmp_path / "file")
    (tmp_path / "file").unlink()
    assert_close(dict(stored.tensors), tensors, rtol=0, atol=0)
