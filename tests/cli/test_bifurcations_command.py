"""`torchinvset bifurcations` computes, saves and draws a diagram, and `show` reads it back."""

from pathlib import Path

import pytest
from example_families import assert_events, diagram

import torchinvset as tis
from torchinvset.cli import main

QUICK = ["--longest", "0", "--no-attractors", "-q"]


def test_a_built_in_system_is_swept_saved_and_shown(capsys):
    """With σ = 4 and b = 1, Lorenz's Hopf points are at σ(σ + b + 3)/(σ − b − 1) = 16."""
    command = ["bifurcations", "lorenz", "--sweep", "r=0.5:20", "--param", "sigma=4", *QUICK]
    assert main([*command, "--param", "b=1", "--out", "lorenz.npz"]) == 0
    assert "hopf at 16" in capsys.readouterr().out
    found = tis.load("lorenz.npz")
    assert_events(found, ("branch", 1), ("hopf", 16), ("hopf", 16))
    assert found.settings["parameter"] == "r" and not found.attractors
    picture = ["--plot", "lorenz.png", "--axes", "norm", "--overlay", "lorenz.npz"]
    assert main(["show", "lorenz.npz", "--out", "lorenz.csv", *picture]) == 0
    assert Path("lorenz.png").exists() and len(Path("lorenz.csv").read_text().splitlines()) == 4


def test_a_field_from_a_file_is_swept_over_negative_values():
    Path("own_fold.py").write_text("def field(x, c=0.0):\n    return c + 0.5 - x * x\n")
    command = ["bifurcations", "own_fold.py:field", "--flow", "auto", "--box", "-2:2", *QUICK]
    assert main([*command, "--sweep", "c=-1:1", "--out", "fold.npz", "--plot", "fold.html"]) == 0
    assert_events(tis.load("fold.npz"), ("fold", -0.5))
    assert Path("fold.html").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "--sweep"),
        (["--sweep", "r=1"], "NAME=LOW:HIGH"),
        (["--sweep", "r=2:1"], "low below high"),
        (["--sweep", "q=1:2"], "q"),
        (["--sweep", "T=0.1:0.2"], "same system"),
        (["--sweep", "r=1:2", "--plot", "a.png", "--axes", "pca"], "norm"),
        (["--sweep", "r=1:2", "--plot", "a.png", "--overlay", "fold.npz"], "3 axes"),
    ],
)
def test_a_bad_command_is_refused_with_its_reason(flags, words, capsys):
    diagram("empty").save("fold.npz")
    try:
        code = main(["bifurcations", "lorenz", *flags, *QUICK])
    except SystemExit as refusal:  # That is how argparse refuses.
        code = refusal.code
    assert code == 2 and words in capsys.readouterr().err
