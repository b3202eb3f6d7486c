"""Count the wrong answers on hard models that are drawn at random, and whose answers are known.

    python scripts/random_survey.py                 # ten of each family
    python scripts/random_survey.py 30 --seed 100   # thirty of each, from another seed
    python scripts/random_survey.py 5 --family neuron

The families are neurons near a subcritical Hopf point, Hamiltonians on a level of the energy, and
three kinds of piecewise smooth field. Each has a file `random_*.py`, which finds its answers
without torchinvset. An answer is wrong if its status says that it is complete, and it is not the
known one.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import random_hamiltonians
import random_neurons
import random_switching

#: Draws a model, and returns for each question "right", "WRONG", or the status of a run in doubt.
Trial = Callable[[np.random.Generator], dict[str, str]]


def switching_trial(name: str, random: np.random.Generator) -> dict[str, str]:
    return random_switching.verdicts(random_switching.FAMILIES[name](random))


TRIALS: dict[str, Trial] = {
    "neuron": random_neurons.verdicts,
    "hamiltonian": random_hamiltonians.verdicts,
    **{name: partial(switching_trial, name) for name in random_switching.FAMILIES},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=10, help="models of each family")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--family", choices=TRIALS, action="append", help="default: all")
    options = parser.parse_args()
    for name in options.family or TRIALS:
        tally: Counter[str] = Counter()
        began = time.process_time()
        for seed in range(options.seed, options.seed + options.count):
            verdicts = TRIALS[name](np.random.default_rng(seed))
            tally.update(verdicts.values())
            for question, verdict in verdicts.items():
                if verdict != "right":
                    print(f"  {name} {seed}, {question}: {verdict}", flush=True)
        answers = ", ".join(f"{count} {verdict}" for verdict, count in tally.most_common())
        print(f"{name}: {answers}, in {time.process_time() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
