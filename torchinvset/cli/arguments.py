"""The commands and their flags, for argparse.

Flags that several commands share are added in groups, by the functions named `_…_flags`. A flag
whose default is None is not passed on, so the library's own default applies.
"""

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
    """A parser that reports a mistake in one line, without the whole usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchinvset: error: {message}. See `{self.prog} --help`\n")


def parse(words: list[str]) -> argparse.Namespace:
    """The options in a command line. Their `action` is the function that carries it out."""
    return _parser().parse_args(_with_values_attached(words))


def _with_values_attached(words: list[str]) -> list[str]:
    """Turn `--box -2:2` into `--box=-2:2`, since argparse would take that value for a flag."""
    for position in reversed(range(len(words) - 1)):
        if words[position] in ("--box", "--through", "--start"):
            attached = "=".join(words[position : position + 2])
            words = [*words[:position], attached, *words[position + 2 :]]
    return words


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchinvset", description="Find where a dynamical system lives.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Callable, summary: str, *groups: Callable) -> Any:
        """Add a command with these groups of flags, and return its `add_argument`."""
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(action=action)
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        for add_flags in groups:
            add_flags(sub)
        return sub.add_argument

    flag = command(
        "run",
        commands.run_command,
        "compute the invariant set",
        _system_flags,
        _search_flags,
        _energy_flags,
        _output_flags,
        _diagnostic_flags,
    )
    flag("--method", choices=["orbits", "energy"], default="orbits", help="energy is the paper's")
    flag("--start", metavar="FILE", help="points to begin from: .npy, .npz, .mat or CSV")
    flag("--checkpoint", metavar="FILE", help="save progress here, and resume from it")

    flag = command(
        "follow",
        commands.follow_command,
        "sweep a parameter",
        _system_flags,
        _search_flags,
        _axes_flags,
    )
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

    command(
        "cover",
        commands.cover_command,
        "cover the set with cells",
        _system_flags,
        _cell_flags,
        _output_flags,
    )
    command(
        "morse",
        commands.morse_command,
        "find recurrent pieces and their order",
        _system_flags,
        _cell_flags,
        _output_flags,
    )
    flag = command(
        "periodic",
        commands.periodic_command,
        "find periodic points",
        _system_flags,
        _seed_and_backend_flags,
        _output_flags,
        _guess_flags,
    )
    flag("--period", type=int, required=True, help="periods that divide this are found")

    _add_dynamics_commands(command)

    flag = command(
        "show",
        commands.show_command,
        "summarize, plot or convert a saved result",
        _output_flags,
        _diagnostic_flags,
    )
    flag("file", metavar="FILE.npz")
    command("systems", commands.systems_command, "list the built-in systems")
    command("doctor", doctor, "check this installation")

    return parser


def _add_dynamics_commands(command: Callable[..., Any]) -> None:
    """Add the commands that analyse the dynamics on the set."""
    usual = _system_flags, _constraint_flags, _output_flags
    command(
        "equilibria",
        commands.equilibria_command,
        "find a flow's equilibria",
        *usual,
        _seed_flags,
        _guess_flags,
    )

    flag = command(
        "orbits",
        commands.orbits_command,
        "find a flow's closed orbits",
        *usual,
        _seed_and_backend_flags,
        _guess_flags,
    )
    flag("--longest", type=float, metavar="PERIOD", help="required, unless with --no-search")

    summary = "a bifurcation diagram, with no starting point"
    flag = command("bifurcations", commands.bifurcations_command, summary, *usual, _seed_flags)
    flag("--sweep", type=values.interval, required=True, metavar="NAME=LOW:HIGH")
    words = "begin cycles up to this period; 0 for none (default: from the system)"
    flag("--longest", type=float, metavar="PERIOD", help=words)
    flag("--no-attractors", dest="attractors", action="store_false", help="do not simulate")

    summary = "exponents, escape rate, dimension and entropy"
    flag = command("measure", commands.measure_command, summary, *usual, _seed_flags)
    flag("-n", type=values.count, help="points (default: 10000)")
    flag("--tolerance", type=float, help="run until the standard errors are this share")

    summary = "a stable or an unstable manifold"
    flag = command("manifold", commands.manifold_command, summary, *usual, _seed_and_backend_flags)
    words = "a point, a cycle's points as 'X,Y;X,Y', or a saved result"
    flag("--through", type=values.points_or_file, required=True, metavar="X,Y,…|FILE", help=words)
    flag("--kind", choices=["stable", "unstable"], required=True)
    flag("-n", type=values.count, help="points (default: 1000)")
    flag("--longest", type=float, help="only points that arrive within so many steps, or this time")
    flag("--keep-orbits", action="store_true", default=None, help="save each point's orbit too")

    flag = command(
        "basins",
        commands.basins_command,
        "attractors and basins",
        _system_flags,
        _output_flags,
        _seed_flags,
    )
    words = "so many to each axis (default: 200), or a file of points"
    flag("--starts", type=values.count_or_file, metavar="N|FILE", help=words)


def _system_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that define the system and its box, and those that every computation takes."""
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
    flag("--max-step", type=float, metavar="H", help="the longest step of a field's integrator")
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


def _constraint_flags(parser: argparse.ArgumentParser) -> None:
    words = "a function as for --avoid, of a conserved quantity: keep to its level 0"
    parser.add_argument("--constraint", metavar="NAME", help=words)


def _guess_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    words = "guesses to solve first: a point, several as 'X,Y;X,Y', or a file or saved result"
    flag("--start", type=values.points_or_file, metavar="X,Y,…|FILE", help=words)
    flag("--no-search", dest="search", action="store_false", help="solve only the guesses")


def _seed_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def _seed_and_backend_flags(parser: argparse.ArgumentParser) -> None:
    _seed_flags(parser)
    parser.add_argument("--backend", choices=BACKENDS, default="auto", help="neighbour search")


def _search_flags(parser: argparse.ArgumentParser) -> None:
    _seed_and_backend_flags(parser)
    _constraint_flags(parser)
    flag = parser.add_argument
    flag("-n", type=values.count, help="points (default: 1000)")
    flag("--dtype", choices=["float64", "float32"], default="float64")
    flag("--horizon", type=values.horizon, help="steps each way, or auto (default)")
    flag("--keep-orbits", action="store_true", default=None, help="save each point's orbit too")


def _energy_flags(parser: argparse.ArgumentParser) -> None:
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


def _cell_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--levels", type=int, default=8, help="2**LEVELS cells to an axis (default: 8)")
    flag("--max-cells", type=values.count, default=MAX_CELLS, help="refuse a level with more")


def _axes_flags(parser: argparse.ArgumentParser) -> None:
    words = "one to three to draw, from 0, or pca for the principal ones; for a diagram one or "
    words += "two, or norm, or period"
    parser.add_argument("--axes", type=values.shown, metavar="AXIS,…", help=words)


def _output_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--out", metavar="FILE", help=".npz, .csv or .mat")
    flag("--plot", metavar="FILE", help=".png, .pdf, .svg, …, or .html for a view that turns")
    flag("--color", choices=["depth", "error"], help="what the plot's colours show")
    words = "a saved result, or points, to draw too; repeatable"
    flag("--overlay", action="append", default=[], metavar="FILE", help=words)
    _axes_flags(parser)


def _diagnostic_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--plot-history", metavar="FILE", help="draw the energy of each step")
    flag("--dimension", action="store_true", help="print the box-counting dimension")
    flag("--plot-dimension", metavar="FILE", help="and draw its fit")
