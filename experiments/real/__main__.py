"""Rewrite the tables of real problems in docs/results/comparison.md. It resumes where it stopped.

python -m experiments.real --petab FOLDER    (needs the `peers` extra)

The peers' figures are read from files. To use more cores, start the same command again: the
processes share our runs.
"""

import argparse
from pathlib import Path

from experiments.peers import PEERS
from experiments.real import petab, scales, tables
from experiments.real.catalogue import MOVED, OWN, PUBLIC, TUNED, UNTUNED, problem
from experiments.real.runs import Plan, run_peer
from experiments.runner import publish

SEEDS = range(101, 121)
PEER_SEEDS = range(1, 4)
GROUPS = {"public": PUBLIC, "tuned": TUNED, "untuned": UNTUNED, "own": OWN}


def parse_arguments() -> argparse.Namespace:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    add = parser.add_argument
    mode = parser.add_mutually_exclusive_group().add_argument
    add("--petab", type=Path, metavar="FOLDER", help="the PEtab benchmark collection's models")
    add("--seeds", nargs="+", type=int, help="default: 101-120; 101-110 to ablate; 1-3 for peers")
    add(
        "--only",
        nargs="+",
        choices=[*GROUPS, *PUBLIC, *OWN, *MOVED],
        metavar="NAME",
        help=f"only print, for some problems or groups: {', '.join(GROUPS)}",
    )
    add("--redo", action="store_true", help="with --peers, make their recorded runs again")
    add("--moved", action="store_true", help="the mirrors, with their boxes moved")
    mode("--ablation", action="store_true", help="our method without each of its parts")
    runnable = [peer for peer in tables.PEERS if peer in PEERS]
    mode("--peers", nargs="+", choices=runnable, help="only record their runs, on our own six")
    mode("--scales", action="store_true", help="only measure both ends of our own six's scores")
    args = parser.parse_args()
    for folder in petab.FOLDERS.values():
        if args.petab and not (args.petab / folder).is_dir():
            parser.error(f"{args.petab} has no folder {folder}")
    return args


def make_plan(args: argparse.Namespace) -> Plan:
    if args.only:
        names = list(dict.fromkeys(name for key in args.only for name in GROUPS.get(key, [key])))
    elif args.moved:
        names = list(MOVED)
    elif args.peers or args.scales:
        names = list(OWN)
    else:
        names = list(PUBLIC if args.ablation else PUBLIC + OWN)
    if not args.petab and (missing := [name for name in names if name in petab.FOLDERS]):
        print(f"Left out, since --petab is not given: {', '.join(missing)}")
        names = [name for name in names if name not in missing]
    seeds = PEER_SEEDS if args.peers else SEEDS[:10] if args.ablation else SEEDS
    return Plan(names, args.seeds or seeds, args.petab)


def main() -> None:
    args = parse_arguments()
    plan = make_plan(args)
    if args.scales:
        for name in plan.names:
            scales.measure(name, problem(name, plan.collection))
        return
    if args.peers:
        for peer in args.peers:
            run_peer(peer, plan, args.redo)
        return
    wanted = {"real": tables.summary, "real-problems": tables.each_problem}
    if args.ablation:
        wanted = {"real-ablation": tables.ablation}
    elif args.moved:
        wanted = {"real-moved": tables.moved}
    for marker, table in wanted.items():
        if args.only or (args.ablation and args.moved):
            print(f"\n{table(plan)}")
        else:
            publish("comparison.md", marker, table(plan))


if __name__ == "__main__":
    main()
