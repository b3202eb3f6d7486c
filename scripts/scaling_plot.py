"""Draw the table that `scaling_study.py` writes, and fit power laws to it."""

from __future__ import annotations

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scaling_run import KEYS, MEASURES, Row

#: The number of panels side by side.
PANELS_ACROSS = 4


def plot(rows: list[Row], path: Path) -> None:
    """Write a picture with one panel for each measure, which shows it against n."""
    import matplotlib.pyplot as plt

    series = _series(rows)
    measures = [name for name in MEASURES if any(float(row.get(name) or 0) > 0 for row in rows)]
    panels_down = max(1, math.ceil(len(measures) / PANELS_ACROSS))
    figure = plt.figure(figsize=(13, 3.4 * panels_down), layout="constrained")
    for position, measure in enumerate(measures, 1):
        ax = figure.add_subplot(panels_down, PANELS_ACROSS, position, xlabel="n", ylabel=measure)
        _draw_measure(ax, series, measure)
    figure.savefig(path, dpi=90)


def _series(rows: list[Row]) -> dict[str, list[Row]]:
    """Group the rows that differ only in n and seed, under the settings that tell groups apart."""
    settings = [key for key in KEYS if key not in ("n", "seed")]
    varying = [key for key in settings if len({row[key] for row in rows}) > 1] or ["system"]
    series = defaultdict(list)
    for row in rows:
        series[" ".join(row[key] for key in varying)].append(row)
    return series


def _draw_measure(ax: Any, series: dict[str, list[Row]], measure: str) -> None:
    """Draw one measure of each series with a fitted power law, and print the exponents."""
    lines, labels = [], []
    for number, (name, members) in enumerate(series.items()):
        colour = f"C{number}"
        pairs = [(int(row["n"]), float(row.get(measure) or 0)) for row in members]
        drawable = [(n, value) for n, value in pairs if 0 < value < np.inf]
        sizes, values = np.array(drawable).reshape(-1, 2).T
        label = name
        if len(set(sizes)) > 1 and len(set(values)) > 1:
            slope, offset = np.polyfit(np.log(sizes), np.log(values), 1)
            ascending = np.sort(sizes)
            ax.loglog(ascending, np.exp(offset) * ascending**slope, color=colour, lw=1)
            print(f"{name}: {measure} ~ n^{slope:.2f}")
            label = f"{name}: {slope:.2f}"
        if len(sizes):
            lines += ax.loglog(sizes, values, "o", color=colour, ms=4)
            labels.append(label.replace("$", r"\$"))
    ax.legend(lines, labels, fontsize="small")
