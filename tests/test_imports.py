"""The shape of the package, read from its source: who may import what, and who may factorise."""

import ast
from collections import Counter
from importlib.util import resolve_name

import pytest
from support import ROOT

PACKAGE = "cedagp_jax"
# Each may import those before it. The package's own `__init__` gathers the public names.
ORDER = [
    "jax_internals",
    "checks",
    "limits",
    "numerics",
    "surrogates",
    "distributions",
    "evolution",
    "algorithms",
    "host",
    "compile_cache",
    "space",
    "records",
    "uncertainty",
    "evaluation",
    "sweeps",
    "scheduling",
    "learning",
    "analysis",
    "adapters",
    "problems",
    "plot",
    "programs",
    "cli",
    "drivers",
    "__init__",
]
PURE = ORDER[: ORDER.index("algorithms") + 1]
IMPURE = {"os", "time", "pathlib", "subprocess", "threading"}
# All else in JAX's `linalg` modules counts as a factorisation or a solve.
HARMLESS = {"norm", "vector_norm", "diagonal", "trace", "outer", "matmul", "multi_dot", "vecdot"}
SOURCES = {
    path.relative_to(ROOT / PACKAGE).as_posix(): path.read_text("utf-8")
    for path in sorted((ROOT / PACKAGE).rglob("*.py"))
}


def layer(path):
    return path.split("/")[0].removesuffix(".py")


def imports(path, source):
    """(Local name, what it stands for, what is imported) for each import, in functions too."""
    package = ".".join([PACKAGE, *path.split("/")[:-1]])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            for each in node.names:
                root = each.name.split(".")[0]
                yield each.asname or root, each.name if each.asname else root, each.name
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for each in node.names:
                yield each.asname or each.name, f"{module}.{each.name}", f"{module}.{each.name}"


def wrong_way(path, source):
    allowed = ORDER[: ORDER.index(layer(path)) + 1]
    names = (name.split(".") for *_, name in imports(path, source))
    ours = ([*name, "__init__"][1] for name in names if name[0] == PACKAGE)
    return [target for target in ours if target not in allowed]


def impure(path, source):
    return [name for *_, name in imports(path, source) if name.split(".")[0] in IMPURE]


def factorisations(path, source):
    """The functions of JAX's `linalg` modules that `source` names, under whatever alias."""
    meanings = {local: meaning for local, meaning, _ in imports(path, source)}
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Name | ast.Attribute):
            first, *rest = ast.unparse(node).split(".")
            name = [*meanings.get(first, "").split("."), *rest]
            if name[0] == "jax" and name[-2:-1] == ["linalg"] and name[-1] not in HARMLESS:
                found.add(name[-1])
    return sorted(found)


def packed_assignments(path, source):
    """The lines like `a, b = 1, 2`."""
    found = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Assign))
    return [n.lineno for n in found if type(n.targets[0]) is type(n.value) is ast.Tuple]


def offenders(check, paths):
    return {path: found for path in paths if (found := check(path, SOURCES[path]))}


def test_every_module_has_a_place_in_the_order():
    assert set(map(layer, SOURCES)) == set(ORDER)


def test_imports_point_one_way():
    assert offenders(wrong_way, SOURCES) == {}


def test_the_pure_packages_touch_no_file_clock_or_process():
    found = offenders(impure, [path for path in SOURCES if layer(path) in PURE])
    assert found.pop("limits.py", []) in ([], ["pathlib.Path"])  # it checks the size of a file
    assert found == {}


def test_only_linalg_factorises_or_solves():
    """Elsewhere a call could be batched, and batched LAPACK can deadlock."""
    assert list(offenders(factorisations, SOURCES)) == ["numerics/linalg.py"]


def test_no_test_imports_from_the_experiments():
    tests = {path.name: path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py")}
    found = {name.split(".")[0] for file in tests for *_, name in imports(file, tests[file])}
    assert "experiments" not in found and "cedagp_jax" in found


def test_no_two_classes_share_a_name():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name in names if names[name] > 1] == []


def test_no_statement_binds_a_list_of_names_to_a_list_of_values():
    assert offenders(packed_assignments, SOURCES) == {}


@pytest.mark.parametrize(
    ("check", "source", "found"),
    [
        (wrong_way, "def f():\n    from cedagp_jax.records.history import History", ["records"]),
        (wrong_way, "from cedagp_jax import limits, minimize", ["minimize"]),
        (wrong_way, "from ..sweeps import run\nfrom . import box", ["sweeps"]),
        (wrong_way, "import cedagp_jax", ["__init__"]),
        (packed_assignments, "a, b = f()\nc, d = a, b", [2]),
        (impure, "import os.path\nfrom time import sleep", ["os.path", "time.sleep"]),
        (factorisations, "import jax.numpy as xp\nxp.linalg.inv(xp.linalg.norm(a))", ["inv"]),
        (factorisations, "from jax.scipy.linalg import cho_solve as f\nf(a)", ["cho_solve"]),
        (factorisations, "import jax.scipy\njax.vmap(jax.lax.linalg.eigh)", ["eigh"]),
        (factorisations, "import numpy as np\nnp.linalg.solve(a, b)", []),
    ],
)
def test_the_checks_see_each_way_of_writing_it(check, source, found):
    assert check("space/example.py", source) == found
