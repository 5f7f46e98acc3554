"""Count the numbers in `ceda-gp-plus` that someone chose, wherever in its source they stand.

python -m experiments.tuned_numbers [COMMIT]

Every numeric literal counts, tolerances and sizes too, except 0, ½, 1 and 2 outside a setting or a
named constant, and those that are an index, an axis or the member of an enumeration.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

from experiments.runner import ROOT, checkout, markdown

_PLUS = "algorithms/plus"
PARTS = {
    "Fits": [f"{_PLUS}/fit/*", "surrogates/residual_gp"],
    "Constraints, integers, noise and failures": [
        f"{_PLUS}/{name}"
        for name in ("feasible_step", "grid", "noise", "recommendation", "retries")
    ],
    "The GPs": ["surrogates/axis_gp", "surrogates/local_gp", "surrogates/scaling"],
    "The search": [f"{_PLUS}/*", "distributions/adaptive", "evolution/lines"],
}
_PLAIN = 0, 0.5, 1, 2


def chosen(node: ast.AST, named: bool = False) -> Iterator[float]:
    """The literals under `node`. It is `named` inside an assignment outside of any function."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if named or value not in _PLAIN:
                yield value
        case ast.Subscript(value=indexed):
            yield from chosen(indexed, named)
        case ast.keyword(arg="axis") | ast.ClassDef(bases=[ast.Attribute(attr="IntEnum")]):
            return
        case _:
            outside = isinstance(node, ast.Module | ast.ClassDef)
            for child in ast.iter_child_nodes(node):
                assigned = outside and isinstance(child, ast.Assign | ast.AnnAssign)
                yield from chosen(child, named or assigned)


def counts(root: Path) -> dict[str, int]:
    """A file counts for the first of the `PARTS` that names it."""
    owners = {
        file: part
        for part, patterns in reversed(PARTS.items())
        for pattern in patterns
        for file in root.glob(f"cedagp_jax/{pattern}.py")
    }
    found = dict.fromkeys(reversed(PARTS), 0)
    for file, part in owners.items():
        found[part] += len(list(chosen(ast.parse(file.read_text("utf-8")))))
    return found | {"All": sum(found.values())}


def main() -> None:
    columns = {"Now": counts(ROOT)}
    for commit in sys.argv[1:]:
        with checkout(commit, "cedagp_jax") as root:
            columns[commit] = counts(root)
    rows = [[part, *(each[part] for each in columns.values())] for part in columns["Now"]]
    print(markdown(["Numbers", *columns], rows))


if __name__ == "__main__":
    main()
