"""Is `ceda-gp` worse than at an earlier commit? Rank tests on the six moved functions, 40 seeds.

python -m experiments.regression e36bbd5
"""

import argparse
import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from cedagp_jax.analysis.rank_tests import unpaired_test
from experiments.paper.runs import FULL, SOLVED, outcomes
from experiments.runner import ROOT, checkout, markdown, run_one

_PROGRAM = "from experiments.six import *; print(sweep_function({!r}, range(40)).fun.tolist())"


def errors(folder: Path, function: str) -> list[float]:
    """The final errors with the code in `folder`."""
    command = [sys.executable, "-c", _PROGRAM.format(function)]
    return json.loads(subprocess.check_output(command, cwd=folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    resolve = ["git", "rev-parse", "--short=7", parser.parse_args().commit]
    commit = subprocess.check_output(resolve, cwd=ROOT, text=True).strip()
    rows = []
    with checkout(commit) as folder:
        current = outcomes(FULL.runs("ceda-gp", "moved")._replace(seeds=range(40)))
        for name, (now, *_) in current.items():
            then = run_one(f"{commit}/{name}", functools.partial(errors, folder, name), ours=False)
            test = unpaired_test(np.maximum(now, SOLVED), np.maximum(then, SOLVED))
            unfloored = unpaired_test(now, np.array(then))
            medians = (f"{np.median(each):.2g}" for each in (now, then))
            rows.append(
                [name, *medians, f"{test.effect:.2f}", f"{test.p:.2g}", f"{unfloored.p:.2g}"]
            )
    tests = ["Chance that now wins", "p", "p without ties below 1e-8"]
    print(markdown(["Function", "Median now", f"At {commit}", *tests], rows))


if __name__ == "__main__":
    main()
