"""Draw every picture in the docs, into docs/images."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image
from reproduce_paper import EXPERIMENTS, reproduce

import torchinvset as tis
from torchinvset import cli, systems

ROOT = Path(__file__).parents[1]
#: The pictures are reduced to a palette of this many colours, and so to a third of their size.
PALETTE_COLOURS = 128


def solve(f: systems.System, n: int) -> tis.Result:
    return tis.invariant_set(f, f.box, n, progress=False)


def cloud(ax: Any, f: systems.System, n: int, **style: Any) -> None:
    """Draw a system's invariant set alone, so that it fills its panel."""
    solve(f, n).plot(ax, s=0.5, **style)
    ax.autoscale()


def draw_front(folder: Path) -> None:
    """Draw the README's pictures, by running the commands that it gives for them."""
    for line in re.findall(r"`torchinvset ([^`]*\.png)`", (ROOT / "README.md").read_text()):
        *words, name = line.split()
        cli.main([*words, str(folder / name), "--quiet"])
        with Image.open(folder / name) as picture:
            picture.reduce(2).save(folder / name)


def draw_gallery(folder: Path) -> None:
    """Draw gallery.png, whose nine panels show different systems and analyses."""
    figure = plt.figure(figsize=(12, 11), layout="constrained")

    def panel(position: int, title: str, **options: Any) -> Any:
        return figure.add_subplot(3, 3, position, title=title, **options)

    cloud(panel(1, "Ikeda: a chaotic saddle"), systems.Ikeda(), 12_000)
    cloud(panel(2, "Kaplan-Yorke, on a cylinder"), systems.KaplanYorke(), 10_000)
    cloud(panel(3, "A saddle in R⁴, along two axes"), systems.CoupledHenon(), 6000, axes=(0, 2))
    leslie, henon, lorenz = systems.Leslie(), systems.HenonClassic(), systems.Lorenz()
    ax = panel(4, "Leslie: recurrent pieces")
    solve(leslie, 4000).plot(ax, color=tis.morse_graph(leslie, leslie.box, 10, progress=False))
    ax = panel(5, "Hénon: period 12, on a covering")
    tis.cover(henon, henon.box, 7, progress=False).plot(
        ax, overlay=tis.periodic_points(henon, henon.box, 12)
    )
    solve(henon, 10_000).dimension(plot=panel(6, "Hénon: box counting"))
    ax = panel(7, "Lorenz: the cycles with a period up to 3.1")
    tis.periodic_orbits(lorenz, None, 3.1).plot(ax, axes=(0, 2), overlay=tis.equilibria(lorenz))
    horseshoe = systems.Horseshoe()
    saddle = solve(horseshoe, 1000)
    both = [tis.manifold(horseshoe, None, saddle, kind, 8000) for kind in ("stable", "unstable")]
    saddle.plot(panel(8, "The horseshoe and its manifolds"), overlay=both, zorder=3)
    tis.basins(systems.Duffing(0.25, 0.24), None, 300).plot(panel(9, "Forced Duffing: basins"))
    figure.savefig(folder / "gallery.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "images")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    draw_front(folder)
    draw_gallery(folder)
    for name in EXPERIMENTS:
        reproduce(name, 1, folder)
    for path in folder.glob("*.png"):
        Image.open(path).convert("RGB").quantize(PALETTE_COLOURS).save(path, optimize=True)


if __name__ == "__main__":
    main()
