"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from ..cells.subdivision import MAX_CELLS
from ..neighbors import BACKENDS
from ..variational.cloud import STARTS
from ..version import __version__
from . import commands, values
from .doctor import doctor


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchinvset: error: {message}. See `{self.prog} --help`\n")


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="torchinvset", description="Find where a dynamical system lives.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Callable, summary: str, *groups: Callable) -> Any:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(action=action)
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        for add_flags in groups:
            add_flags(sub)
        return sub.add_argument

    flag = command(
        "run", commands.run, "compute the invariant set", _system, _search, _energy, _output, _views
    )
    flag("--method", choices=["orbits", "energy"], default="orbits", help="energy is the paper's")
    flag("--start", metavar="FILE", help="points to begin from: .npy, .npz, .mat or CSV")
    flag("--checkpoint", metavar="FILE", help="save progress here, and resume from it")

    flag = command("follow", commands.follow, "sweep a parameter", _system, _search, _picture_axes)
    flag(
        "--sweep",
        type=values.sweep,
        required=True,
        metavar="NAME=FROM:TO:COUNT",
        help="or NAME=V1,V2,…",
    )
    flag("--out", metavar="FILE.npz", help="every result, for tis.load_sweep")
    flag("--animate", metavar="FILE.gif", help="one frame for each value")
    flag("--scheduler", metavar="N|ADDRESS", help="spread it over N processes, or a Dask cluster")

    command("cover", commands.cover, "cover the set with cells", _system, _cells, _output)
    command(
        "morse", commands.morse, "find recurrent pieces and their order", _system, _cells, _output
    )
    flag = command(
        "periodic", commands.periodic, "find periodic points", _system, _neighbors, _output
    )
    flag("--period", type=int, required=True, help="periods that divide this are found")

    _dynamics(command)

    flag = command(
        "show", commands.show, "summarize, plot or convert a saved result", _output, _views
    )
    flag("file", metavar="FILE.npz")
    command("systems", commands.systems, "list the built-in systems")
    command("doctor", doctor, "check this installation")

    # argparse takes a value such as -2:2 for a flag, unless it is attached.
    for position in reversed(range(len(words) - 1)):
        if words[position] in ("--box", "--through"):
            attached = "=".join(words[position : position + 2])
            words = [*words[:position], attached, *words[position + 2 :]]
    return parser.parse_args(words)


def _dynamics(command: Callable[..., Any]) -> None:
    usual = _system, _constraint, _output
    command("equilibria", commands.equilibria, "find a flow's equilibria", *usual, _seed)

    flag = command("orbits", commands.orbits, "find a flow's closed orbits", *usual, _neighbors)
    flag("--longest", type=float, required=True, metavar="PERIOD")

    summary = "exponents, escape rate, dimension and entropy"
    flag = command("measure", commands.measure, summary, *usual, _seed)
    flag("-n", type=values.count, help="points (default: 10000)")
    flag("--tolerance", type=float, help="run until the standard errors are this share")

    summary = "a stable or an unstable manifold"
    flag = command("manifold", commands.manifold, summary, *usual, _neighbors)
    words = "a point, a cycle's points as 'X,Y;X,Y', or a saved result"
    flag("--through", type=values.points_or_file, required=True, metavar="X,Y,…|FILE", help=words)
    flag("--kind", choices=["stable", "unstable"], required=True)
    flag("-n", type=values.count, help="points (default: 1000)")
    flag("--longest", type=float, help="only points that arrive within so many steps, or this time")
    flag("--keep-orbits", action="store_true", default=None, help="save each point's orbit too")

    flag = command("basins", commands.basins, "attractors and basins", _system, _output, _seed)
    words = "so many to each axis (default: 200), or a file of points"
    flag("--starts", type=values.count_or_file, metavar="N|FILE", help=words)


def _system(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("the system").add_argument
    flag("system", help="a name from `torchinvset systems`, or FILE.py:name")
    flag("--box", type=values.box, metavar="LOW:HIGH,…", help="default: the system's own")
    flag("--periodic", type=values.axes, metavar="AXIS,…", help="axes that wrap, from 0")
    flag(
        "--param",
        type=values.parameter,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="repeatable",
    )
    flag("--names", type=values.names, metavar="NAME,…", help="of the axes, for plots and files")
    flag(
        "--flow",
        type=values.step,
        nargs="?",
        const="auto",
        metavar="T",
        help="your function is a field. With T, take its time-T map",
    )
    flag("--forced", action="store_true", help="the field depends on time: field(t, x)")
    group = parser.add_argument_group("how your function is written")
    styles = group.add_mutually_exclusive_group()
    for style, words in [
        ("--numpy", "a map of (n, d) NumPy arrays"),
        ("--point", "a map or a field of one point, in plain Python"),
        ("--scipy", "a field fun(t, y), as solve_ivp takes it"),
    ]:
        styles.add_argument(style, action="store_true", help=words)
    flag(
        "--section",
        type=values.section,
        metavar="AXIS=VALUE[,down]",
        help="take a flow's first return to this plane, crossed upward or down",
    )
    flag(
        "--avoid", metavar="NAME", help="a function in your file, or FILE.py:name: True is outside"
    )
    flag("--device", help="cpu (default), cuda or cuda:N")
    words = "then stop as on Ctrl-C, and save what there is"
    flag("--max-seconds", type=float, metavar="S", help=words)
    flag("-q", "--quiet", action="store_true", help="no progress bar")


def _constraint(parser: argparse.ArgumentParser) -> None:
    words = "a function as for --avoid, of a conserved quantity: keep to its level 0"
    parser.add_argument("--constraint", metavar="NAME", help=words)


def _seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def _neighbors(parser: argparse.ArgumentParser) -> None:
    _seed(parser)
    parser.add_argument("--backend", choices=BACKENDS, default="auto", help="neighbour search")


def _search(parser: argparse.ArgumentParser) -> None:
    _neighbors(parser)
    _constraint(parser)
    flag = parser.add_argument
    flag("-n", type=values.count, help="points (default: 1000)")
    flag("--dtype", choices=["float64", "float32"], default="float64")
    flag("--horizon", type=values.horizon, help="steps each way, or auto (default)")
    flag("--keep-orbits", action="store_true", default=None, help="save each point's orbit too")


def _energy(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("with --method energy").add_argument
    flag("--init", choices=STARTS, help="default: random")
    flag("--steps", type=values.count, help="default: 200")
    flag("--tol", type=float, help="stop at this gradient (default: 1e-6)")
    flag("--multilevel", action="store_true", default=None, help="refine in levels, without strays")
    flag("--lennard-jones", type=int, metavar="M", help="add that potential, on M neighbours")
    flag("--weight", type=float, help="its weight (default: 1)")
    flag("--exponent", type=float, metavar="P", help="its exponent (default: 1)")
    flag("--delta", type=float, help="its first δ (default: from the box and n)")
    flag("--local-delta", action="store_true", default=None, help="a δ for each point")


def _cells(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--levels", type=int, default=8, help="2**LEVELS cells to an axis (default: 8)")
    flag("--max-cells", type=values.count, default=MAX_CELLS, help="refuse a level with more")


def _picture_axes(parser: argparse.ArgumentParser) -> None:
    words = "one to three to draw, from 0, or pca for the principal ones"
    parser.add_argument("--axes", type=values.shown, metavar="AXIS,…", help=words)


def _output(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--out", metavar="FILE", help=".npz, .csv or .mat")
    flag("--plot", metavar="FILE", help=".png, .pdf, .svg, …, or .html for a view that turns")
    flag("--color", choices=["depth", "error"], help="what the plot's colours show")
    words = "a saved result, or points, to draw too; repeatable"
    flag("--overlay", action="append", default=[], metavar="FILE", help=words)
    _picture_axes(parser)


def _views(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--plot-history", metavar="FILE", help="draw the energy of each step")
    flag("--dimension", action="store_true", help="print the box-counting dimension")
    flag("--plot-dimension", metavar="FILE", help="and draw its fit")
