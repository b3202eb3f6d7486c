"""Run a grid of computations, one CSV row for each, and fit how they scale with n.

python scripts/scaling_study.py --systems henon -n 1e3 1e4 1e5 --methods orbits energy \\
    --seeds 0 1 --out study.csv --plot study.png

Run it again to go on where it stopped. With --scheduler, the runs go to a Dask cluster.
"""

from __future__ import annotations

import argparse
import csv
import io
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import scaling_run
from scaling_plot import plot
from scaling_run import COLUMNS, KEYS, Row, failed, run_one

from torchinvset.files.atomic import writable
from torchinvset.neighbors import BACKENDS


def grid(options: argparse.Namespace) -> list[Row]:
    """Every combination of the options, once each, as rows that have only their `KEYS`."""
    choices = [[f"{name}={value}" for value in values] for name, values in options.param]
    params = [" ".join(choice) for choice in itertools.product(*choices)]
    single = [[options.device], [options.dtype], [options.steps], [options.reference]]
    axes = [  # in the order of KEYS
        options.systems,
        params,
        options.methods,
        options.backends,
        *single,
        options.n,
        options.seeds,
    ]
    return [
        dict(zip(KEYS, map(str, run), strict=True))
        for run in dict.fromkeys(itertools.product(*axes))
    ]


def finished(path: Path) -> list[Row]:
    """The rows of the table so far. A table that does not exist yet is started.

    A last row that a kill cut short is removed from the file, so that it runs again.
    """
    data = path.read_bytes() if path.exists() else b""
    rows = csv.DictReader(io.StringIO(data.decode("utf-8-sig", "replace")))
    if not data:
        path.write_text(",".join(COLUMNS) + "\n")
    elif rows.fieldnames != COLUMNS:
        raise ValueError(f"{path} is not a table as this script writes it. Give another --out")
    elif not data.endswith(b"\n"):
        os.truncate(path, data.rfind(b"\n") + 1)
        return finished(path)
    return list(rows)


def on_cluster(runs: list[Row], address: str) -> Iterator[Row]:
    """Yield the rows of these runs as the workers of a Dask cluster finish them."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError("--scheduler needs Dask: install the `cluster` extra") from None
    with Client(address) as client:
        client.upload_file(scaling_run.__file__)  # so the cluster needs only torchinvset
        # A lost worker's runs go to another. One that kills several workers comes back as an error.
        futures = {client.submit(run_one, run, pure=False): run for run in runs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except Exception as error:
                if client.status != "running":
                    raise OSError(f"lost the scheduler at {address}. Run again to go on") from error
                yield failed(futures[future], error)
            future.release()


def arguments() -> argparse.ArgumentParser:
    def count(text: str) -> int:
        return int(float(text))

    def values(text: str) -> tuple[str, list[str]]:
        name, listed = text.split("=")
        return name.strip(), [value.strip() for value in listed.split(",")]

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    flag = parser.add_argument
    flag(
        "--systems",
        nargs="+",
        default=["henon"],
        help="names, or FILE.py:name with a `box` in the file",
    )
    flag("--param", type=values, action="append", default=[], metavar="NAME=V1,V2")
    flag("-n", type=count, nargs="+", default=[1000, 3000, 10_000])
    flag("--seeds", type=int, nargs="+", default=[0])
    flag("--methods", nargs="+", choices=["orbits", "energy", "multilevel"], default=["orbits"])
    flag("--backends", nargs="+", choices=BACKENDS, default=["auto"])
    flag("--device", default="cpu")
    flag("--dtype", choices=["float64", "float32"], default="float64")
    flag("--steps", type=count, default=200, help="for the energy methods")
    flag(
        "--reference",
        type=count,
        default=0,
        metavar="N",
        help="measure off and gap on N points of the set",
    )
    flag("--out", default="study.csv")
    flag("--plot", metavar="FILE")
    flag("--retry-failed", action="store_true")
    flag("--scheduler", metavar="ADDRESS", help="of a Dask cluster with one thread for each worker")
    return parser


def main() -> None:
    parser = arguments()
    options = parser.parse_args()
    try:
        out = writable(options.out)
        picture = writable(options.plot, [".png", ".pdf", ".svg"]) if options.plot else None
        earlier = [
            row for row in finished(out) if row["status"] != "failed" or not options.retry_failed
        ]
        done = {tuple(row[key] for key in KEYS) for row in earlier}
        runs = [run for run in grid(options) if tuple(run.values()) not in done]
        print(f"{len(runs)} runs to do", file=sys.stderr)
        rows = on_cluster(runs, options.scheduler) if options.scheduler else map(run_one, runs)
        for row in rows:
            with out.open("a", newline="", encoding="utf-8") as stream:
                csv.DictWriter(stream, COLUMNS, lineterminator="\n").writerow(row)
            print(
                *(row[key] for key in ("system", "params", "method", "n", "seed", "status")),
                file=sys.stderr,
            )
        if picture:
            plot(finished(out), picture)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "interrupted: run the same command to go on\n")


if __name__ == "__main__":
    main()
