"""`scripts/compare_auto.py` gets the right events from AUTO, and does without it."""

import math
import shutil

import compare_auto
import pytest


def test_it_skips_where_auto_is_missing(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["compare_auto.py"])
    compare_auto.main()
    assert "no auto-07p" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("auto-07p") and shutil.which("gfortran")), reason="no AUTO")
def test_both_programs_find_the_events_of_the_isola():
    case = compare_auto.CASES["gray-scott"]
    (_, events, cycles), (_, diagram) = compare_auto.run_auto("gray-scott"), case.run()
    assert events == [(kind, pytest.approx(value, abs=1e-8)) for kind, value in case.exact]
    for kind, value in [*case.exact, ("homoclinic", cycles[3000])]:
        assert math.isclose(compare_auto.nearest(diagram, kind, value), value, abs_tol=1e-8)
