"""`--start` and `--no-search` reach the three commands that take guesses."""

import numpy as np
import pytest

import torchinvset as tis
from torchinvset.cli import main


def test_a_guess_may_be_negative_and_may_come_from_a_file(tmp_path):
    first, second = str(tmp_path / "first.npz"), str(tmp_path / "second.npz")
    command = ["equilibria", "lorenz", "--no-search", "-q"]
    assert main([*command, "--start", "-8,-8,27", "--out", first]) == 0
    assert main([*command, "--start", first, "--param", "r=25", "--out", second]) == 0
    np.testing.assert_allclose(tis.load(second), [[-8, -8, 24]])


def test_cycles_from_a_guess(capsys):
    alone = ["--no-search", "-q", "--start"]
    assert main(["periodic", "henon-classic", "--period", "2", *alone, "-0.48,0.29"]) == 0
    assert "2 points on 1 cycle" in capsys.readouterr().out
    assert main(["orbits", "lorenz", *alone, "-13.8,-19.6,27"]) == 0
    assert "period 1.55865221" in capsys.readouterr().out


@pytest.mark.parametrize(("flags", "missing"), [(["--no-search"], "--start"), ([], "--longest")])
def test_a_missing_flag_is_named(flags, missing, capsys):
    assert main(["orbits", "lorenz", *flags]) == 2
    assert missing in capsys.readouterr().err
