"""Writing results as tables for other programs."""

import csv
from pathlib import Path

import pytest
import torch
from example_systems import SQUARE
from support import solve

import torchinvset as tis
from torchinvset.files.points import starting_points


@pytest.mark.parametrize("names", [["=1+1", "-y"], ["@x", "+1"], ["'=a", "=a"], [" =b", "c"]])
def test_save_keeps_axis_names_as_text_in_a_csv_and_they_read_back(names):
    result = solve(lambda x: x / 2 + x.new_tensor([0.1, 0.2]), 5, tis.Box(SQUARE, names=names))
    result.save("out.csv")
    header = next(csv.reader(Path("out.csv").read_text().splitlines()))
    assert not any(cell.strip()[0] in "=+-@" for cell in header)
    assert torch.equal(starting_points("out.csv", 2, tuple(names[::-1])), result.points.flip(1))
