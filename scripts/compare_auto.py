"""Compare `bifurcations` with AUTO-07p: the events that each finds, and their processor times.

python scripts/compare_auto.py           three models, in half a minute
python scripts/compare_auto.py lorenz    one of them

It needs the programs `auto-07p` and `gfortran`, which Debian has as packages of those names.
torchinvset gets the arguments in `diagrams.py`, and AUTO gets what `MODELS` holds.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from diagrams import CASES, nearest

#: Two of AUTO's events of one kind are the same, or symmetric copies, if they are this close.
SAME_VALUE = 1e-6

#: AUTO's equation file. It must define the last four routines, although these runs use none.
EQUATIONS = """\
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(ndim, *), dfdp(ndim, *)
{field}
end subroutine
subroutine stpnt
end subroutine
subroutine bcnd
end subroutine
subroutine icnd
end subroutine
subroutine fopt
end subroutine
subroutine pvls
end subroutine
"""

#: What all the scripts of runs share, in AUTO's dialect of Python. `keep` records a run's events.
#: The events of cycles are not sought. These models have none, and AUTO reports false ones next to
#: a Hopf point and a homoclinic orbit.
SCRIPT = """\
import json
KINDS = dict(LP="fold", BP="branch", HB="hopf", PD="flip", TR="torus")
ENDS = {{1: [{low}, {high}]}}
events, cycles = [], []

def labelled(result, *types):
    rows = [result[0](label) for label in result[0].getLabels()]
    return [row for row in rows if row["TY name"] in types]

def keep(result):
    events.extend([KINDS[row["TY name"]], row["PAR(1)"]] for row in labelled(result, *KINDS))
    return result

def equilibria(value, point, step):
    return keep(run(
        e="model", NDIM=len(point), IPS=1, IRS=0, ICP=[1], ILP=1, ISP=2, ISW=1, JAC=0, MXBF=0,
        PAR={{1: value}}, U=dict(enumerate(point, 1)), DS=step / 10, DSMIN=1e-8, DSMAX=step,
        NMX=300, NPR=0, EPSL=1e-7, EPSU=1e-7, EPSS=1e-5, UZSTOP=ENDS))

def switch(start, **constants):
    return keep(run(start, ISW=-1, **constants))

def cycles_from(hopf, step, periods):
    result = run(
        hopf, IPS=2, ISW=1, ICP=[1, 11], ILP=0, ISP=0, NTST=100, NCOL=4, IAD=3, DS=step / 100,
        DSMAX=step, NMX=2000, THL={{11: 0}}, UZR={{11: periods[:-1]}}, UZSTOP={{11: periods[-1]}})
    cycles.extend([row["PERIOD"], row["PAR(1)"]] for row in labelled(result, "UZ"))

{runs}
with open("found.json", "w") as file:
    json.dump([events, cycles], file)
"""


@dataclass
class Model:
    """What AUTO is told: the `field` in Fortran, and the `runs` in the terms of `SCRIPT`."""

    field: list[str]
    runs: list[str]


MODELS = {
    "predator-prey": Model(
        [
            "f(1) = 3 * u(1) * (1 - u(1)) - u(1) * u(2) - par(1) * (1 - exp(-5 * u(1)))",
            "f(2) = u(2) * (3 * u(1) - 1)",
        ],
        [
            "empty = equilibria(0.11, [0, 0], 0.02)",
            "prey = switch(empty('BP1'))",
            "both = switch(prey('BP1'), DS='-')",
            "cycles_from(both('HB1'), 0.05, [36, 72, 100])",
        ],
    ),
    "lorenz": Model(
        [
            "f(1) = 10 * (u(2) - u(1))",
            "f(2) = u(1) * (par(1) - u(3)) - u(2)",
            "f(3) = u(1) * u(2) - 8 * u(3) / 3",
        ],
        [
            "origin = equilibria(0.6, [0, 0, 0], 0.5)",
            "for wing in switch(origin('BP1')), switch(origin('BP1'), DS='-'):",
            "    cycles_from(wing('HB1'), 0.5, [5, 20])",
        ],
    ),
    # No branch leads from the washed-out tank to the isola, so a point on that is solved by hand.
    "gray-scott": Model(
        [
            "f(1) = par(1) * (1 - u(1)) - u(1) * u(2)**2",
            "f(2) = u(1) * u(2)**2 - (par(1) + 0.05d0) * u(2)",
        ],
        [
            "washed_out = equilibria(0.006, [1, 0], 0.01)",
            "a = (1 - 0.2**0.5) / 2",
            "isola = equilibria(0.05, [a, (1 - a) / 2], 0.01)",
            "cycles_from(isola('HB1'), 0.01, [1000, 3000])",
        ],
    ),
}


def run_auto(name: str) -> tuple[float, list[tuple[str, float]], dict[int, float]]:
    """AUTO's processor seconds, its distinct events, and its cycles' values by their periods."""
    model, (low, high) = MODELS[name], CASES[name].interval
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "model.f90").write_text(EQUATIONS.format(field="\n".join(model.field)))
        script = SCRIPT.format(low=low, high=high, runs="\n".join(model.runs))
        (folder / "runs.auto").write_text(script)
        before = os.times()
        done = subprocess.run(
            ["auto-07p", "runs.auto"],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        after = os.times()
        if not (folder / "found.json").exists():
            raise RuntimeError(f"AUTO failed on {name}:\n{done.stdout}{done.stderr}")
        events, cycles = json.loads((folder / "found.json").read_text())
    seconds = after.children_user - before.children_user
    seconds += after.children_system - before.children_system
    return seconds, distinct(events), {round(period): value for period, value in cycles}


def distinct(events: list[tuple[str, float]]) -> list[tuple[str, float]]:
    """The events by rising value, without repeats and symmetric copies."""
    kept: list[tuple[str, float]] = []
    for kind, value in sorted(events, key=lambda event: event[1]):
        if not any(kind == other and value - at < SAME_VALUE for other, at in kept):
            kept.append((kind, value))
    return kept


def compare(name: str) -> None:
    """Print a row for each event that either program finds, and one for their times."""
    auto_seconds, theirs, cycles = run_auto(name)
    seconds, diagram = CASES[name].run()
    # AUTO has no event for a period that grows without bound. Its longest cycle stands for that.
    if cycles:
        theirs.append(("homoclinic", cycles[max(cycles)]))
    rows = [(kind, nearest(diagram, kind, value), value) for kind, value in theirs]
    matched = [(kind, ours) for kind, ours, _ in rows]
    for kind, ours in distinct([(event.kind, event.value) for event in diagram.events]):
        if not any(kind == other and abs(ours - at) < SAME_VALUE for other, at in matched):
            rows.append((kind, ours, math.nan))
    for kind, *values in sorted(rows, key=lambda row: row[2] if math.isnan(row[1]) else row[1]):
        cells = ["not found" if math.isnan(value) else f"{value:.10g}" for value in values]
        if kind == "homoclinic":
            cells[1] = "; ".join(f"{at:.10g} at period {period}" for period, at in cycles.items())
        print(f"| {name} | {kind} | {cells[0]} | {cells[1]} |")
    print(f"| {name} | time | {seconds:.2g} s, {diagram.status} | {auto_seconds:.2g} s |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    names = parser.parse_args().names or list(MODELS)
    if unknown := set(names) - set(MODELS):
        parser.error(f"there is no model {min(unknown)}. Choose from {', '.join(MODELS)}")
    if missing := [each for each in ("auto-07p", "gfortran") if not shutil.which(each)]:
        print(f"Skipped, since the PATH has no {' and no '.join(missing)}.")
        print("On Debian, run: apt-get install auto-07p gfortran")
        return
    print("| model | event | torchinvset | AUTO-07p |\n|---|---|---|---|")
    for name in names:
        compare(name)


if __name__ == "__main__":
    main()
