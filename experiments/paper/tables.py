"""Tables of median errors, with rank tests: Table 2's counterpart and all that look like it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cedagp_jax.analysis.rank_tests import holm, unpaired_test
from experiments.paper.problems import Suite
from experiments.paper.runs import METHODS, SOLVED, Runs, Scale, outcomes
from experiments.runner import markdown


class Block(NamedTuple):
    """Labelled `rows` of a table, which are tested against the first. A `title` precedes them."""

    rows: Mapping[str, Runs]
    title: str = ""


def verdicts(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """For each pair of samples, "−" if the first is significantly worse, "+" if better."""
    tests = [unpaired_test(np.maximum(a, SOLVED), np.maximum(b, SOLVED)) for a, b in pairs]
    significant = holm([test.p for test in tests]) < 0.05
    return ["−+"[test.ahead] if s else "=" for s, test in zip(significant, tests, strict=True)]


def medians(blocks: Sequence[Block]) -> str:
    """On the functions of each block's last row. Holm's correction covers one block."""
    lines = []
    for rows, title in blocks:
        found = {label: outcomes(runs) for label, runs in rows.items()}
        first, *others = found
        functions = list(found[others[-1]])
        cells = [(label, function) for label in others for function in functions]
        pairs = [(found[label][f].fun, found[first][f].fun) for label, f in cells]
        marks = dict(zip(cells, verdicts(pairs), strict=True))
        lines += [[f"**{title}**", "", *[""] * len(functions)]] * bool(title)
        for label, each in found.items():
            errors = (
                f"{np.median(each[f].fun):.2g} {marks.get((label, f), '')}" for f in functions
            )
            lines.append([label, f"{each[functions[0]].nfev.max():,}", *map(str.strip, errors)])
    return markdown(["", "Evaluations", *functions], lines)


def table_2(scale: Scale, preset: str) -> list[Block]:
    """Only the literal reading is run as published, too: a centred optimum flatters any EDA."""
    return [
        Block({f"`{m}`": scale.runs(m, placed, preset) for m in reversed(METHODS)}, placed.title())
        for placed in (("published", "moved") if preset == "literal" else ("moved",))
    ]


def precision(scale: Scale) -> list[Block]:
    runs = scale.runs("ceda-gp", "moved")
    suite = Suite("moved", scale.dim, ("quadric", "ackley"))
    single = runs._replace(suite=suite, arguments={"dtype": "float32"})
    return [Block({"64 bits": runs, "32 bits": single})]
