"""Score our method on the real problems. It resumes, and needs the `peers` and `real` extras.

PETAB_MODELS=FOLDER python -m experiments.real tuning    (prints the tables)
python -m experiments.real test                          (rewrites docs/results/comparison.md)

The peers' runs are read from experiments/recorded. To use more cores, start the same command
again: the processes share the runs.
"""

import argparse
import os

from experiments.contenders import ABLATIONS, OURS
from experiments.real import catalogue, runs, scales, tables
from experiments.real.sources import petab
from experiments.runner import publish

SEEDS = range(101, 106)
PEER_SEEDS = range(1, 3)


def parse_arguments() -> argparse.Namespace:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    add = parser.add_argument
    mode = parser.add_mutually_exclusive_group().add_argument
    add("half", choices=catalogue.HALVES)
    add("--seeds", nargs="+", type=int, help="default: 101-105, or 1 and 2 for peers")
    add("--only", nargs="+", choices=catalogue.SOURCES, metavar="NAME", help="print, for these")
    add("--redo", action="store_true", help="with --peers, make their recorded runs again")
    mode("--ablation", action="store_true", help="our method without each of its parts")
    mode("--peers", nargs="+", choices=tables.PEERS, help="only record their missing runs")
    mode("--scales", action="store_true", help="only measure both ends of the scores")
    args = parser.parse_args()
    if args.ablation and args.half == "test":
        parser.error("an ablation is for the tuning half")
    return args


def main() -> None:
    args = parse_arguments()
    names = args.only or catalogue.names(args.half)
    if "PETAB_MODELS" not in os.environ and (missing := petab.PROBLEMS.keys() & names):
        print(f"Left out, since PETAB_MODELS is not set: {', '.join(sorted(missing))}")
        names = [name for name in names if name not in missing]
    if args.scales:
        return scales.measure(names)
    if args.peers:
        for peer in args.peers:
            runs.run_peer(peer, names, args.seeds or PEER_SEEDS, args.redo)
        return
    others = ABLATIONS if args.ablation else tables.PEERS
    scores = tables.scored([OURS, *others], names, args.seeds or SEEDS)
    if args.ablation:
        made = {"ablation": tables.ablation(scores)}
    else:
        made = {"summary": tables.summary(scores), "problems": tables.each_problem(scores, names)}
    for kind, table in made.items():
        if names == catalogue.names("test"):
            publish("comparison.md", f"test-{kind}", table)
        else:
            print(f"\n{table}")


if __name__ == "__main__":
    main()
