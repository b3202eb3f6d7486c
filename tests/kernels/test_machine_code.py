"""Machine code is right for each kind of processor, and is compiled only once."""

import pytest
import torch
from support import inner

from torchinvset import systems
from torchinvset.kernels import scan
from torchinvset.kernels.cpu import machine_code


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_machine_code_for_narrower_processors_gives_the_same_numbers(features, monkeypatch):
    if features and "+avx2" not in machine_code._host()[1]:
        pytest.skip("this CPU has no AVX2")
    monkeypatch.setattr(
        scan, "address_of", lambda write: machine_code.address_of(lambda _: write(features))
    )
    f = inner(systems.Ikeda())
    assert f.engine_description == "compiled"
    torch.testing.assert_close(f.jacobians(f.samples[:9]).det(), torch.full((9,), 0.81).double())


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """A list that gains an entry for each compilation. The caches start empty."""
    calls, compiled = [], machine_code.compiled
    monkeypatch.setenv("TORCHINVSET_CACHE", str(tmp_path))
    monkeypatch.setattr(machine_code, "_loaded", {})
    monkeypatch.setattr(machine_code, "compiled", lambda text: calls.append(1) or compiled(text))
    return calls


def test_machine_code_is_not_compiled_again_for_other_parameters_or_other_runs(
    compilations, tmp_path
):
    inner(systems.Lorenz())
    assert len(compilations) == 1
    other = inner(systems.Lorenz(sigma=1, r=0, T=0.3), [(-1, 1)] * 3)
    machine_code._loaded.clear()
    inner(systems.Lorenz())
    assert len(compilations) == 1
    torch.testing.assert_close(other(other.samples), systems.Lorenz(1, 0, T=0.3)(other.samples))


def test_machine_code_is_compiled_again_if_the_cache_is_damaged_or_unwritable(
    compilations, tmp_path, monkeypatch
):
    inner(systems.Henon())
    (file,) = (tmp_path / "kernels").iterdir()
    file.write_bytes(file.read_bytes()[:-50])
    for folder in tmp_path, file / "beneath a file":
        monkeypatch.setenv("TORCHINVSET_CACHE", str(folder))
        machine_code._loaded.clear()
        assert inner(systems.Henon()).engine_description == "compiled"
    assert len(compilations) == 3
