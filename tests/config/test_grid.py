import pytest

from pcn_dist.config.grid import expand_grid
from pcn_dist.config.override_sets import read_set, write_sets
from pcn_dist.errors import InputError


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1,1e-2, 3", ["0.1", "1e-2", "3"]),
        ("[8,8]", ["[8,8]"]),
        ("[8, 8],[],[[1,2],[3]]", ["[8, 8]", "[]", "[[1,2],[3]]"]),
        ("{a: 1, b: ']'},null", ["{a: 1, b: ']'}", "null"]),
        ("'a,b',\"it's, so\"", ["'a,b'", '"it\'s, so"']),
        ("bob's/data,ann's/data (1,2)", ["bob's/data", "ann's/data (1,2)"]),
        ("odd[name", ["odd[name"]),
        ("", [""]),
    ],
)
def test_only_commas_outside_brackets_and_quotes_separate_values(text, values):
    assert expand_grid([f"key={text}"]).overrides == [[f"key={value}"] for value in values]


def test_a_grid_has_every_combination_with_the_overrides_in_their_order():
    grid = expand_grid(["a=1,2", "--b=x", "c=3,4"])
    assert grid.points == [{"a": a, "c": c} for a in "12" for c in "34"]
    assert grid.overrides[1] == ["a=1", "b=x", "c=4"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["a=1,", "2"], "no space after a comma"),
        (["a=[1,", "2]"], "lacks a closing ]"),
        (["a='1,2"], "lacks a closing '"),
        (["a=1,2", "a=3"], "given twice"),
        ([f"{key}=0,1,2,3,4,5,6,7,8,9" for key in "abcde"], "100,000 combinations"),
    ],
)
def test_a_grid_that_cannot_be_meant_is_refused(overrides, words):
    with pytest.raises(InputError, match=words):
        expand_grid(overrides)


def test_written_sets_read_back_and_replace_no_other_file(tmp_path):
    sets = [["a=[1, 2]", "b=it's #1"], ["c=$HOME/猫", 'd="x,y"']]
    for _ in range(2):
        write_sets(tmp_path / "sets", sets)
    assert [read_set(tmp_path / "sets", number) for number in (0, 1)] == sets
    with pytest.raises(InputError, match="holds something else"):
        write_sets(tmp_path / "sets", sets[:1])
