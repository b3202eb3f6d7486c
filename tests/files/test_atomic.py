"""A file is replaced whole or not at all."""

import os
from pathlib import Path

import pytest
from support import solved


def test_save_leaves_the_old_file_if_the_write_fails(monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    Path("out.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        solved("henon").save("out.npz")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"out.npz": "old"}
