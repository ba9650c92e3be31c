"""The rules of docs/architecture.md."""

import ast
import hashlib

from torchrisk import _storage
from torchrisk._stage import Stage

from .helpers import ROOT

PACKAGE = ROOT / "torchrisk"
SOURCES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    ("_errors", "_result", "_tensors", "_random", "_storage"),
    ("_risk",),
    ("_problem",),
    ("_engines",),
    ("_budget", "_stage"),
    ("_cost", "_scenarios"),
    ("_training",),
    ("_search",),
    ("_checkpoint",),
    ("_methods",),
    ("_observers",),
    ("_setup",),
    ("_measure",),
    ("_minimize", "_evaluate", "_probability", "_worst", "_certify", "control", "optim", "_moved"),
    ("__init__",),
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}


def nodes(kind):
    return [
        (p, node)
        for p, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, kind)
    ]


def test_no_import_runs_upward():
    for path, node in nodes(ast.ImportFrom):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert not (node.module or "").startswith("torchrisk"), path
        if node.level == len(parts):
            names = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
            assert all(HEIGHTS[name] <= HEIGHTS[parts[0]] for name in names), (path, names)


def imported(path, found):
    """With all that the file imports, however indirectly."""
    for node in ast.walk(SOURCES[path]):
        if isinstance(node, ast.ImportFrom) and node.level and node.module:
            target = path.parents[node.level - 1].joinpath(*node.module.split("."))
            if (target := target.with_suffix(".py")) in SOURCES and target not in found:
                imported(target, found.add(target) or found)
    return found


def test_training_imports_nothing_of_the_solver():
    found = set()
    for path in (PACKAGE / "_training").rglob("*.py"):
        imported(path, found)
    names = {path.relative_to(PACKAGE).as_posix() for path in found}
    solver = "_search/", "_methods/", "_scenarios/schedule", "_scenarios/sizing", "_scenarios/owner"
    assert "_cost.py" in names and not [name for name in names if name.startswith(solver)]


def test_learners_read_no_clock():
    def reads(path):
        words = {
            getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", None)
            for node in ast.walk(SOURCES[path])
        }
        return words & {"perf_counter", "monotonic", "datetime", "clock", "budget", "Budget"}

    folder = PACKAGE / "_training"
    assert [path.name for path in folder.rglob("*.py") if reads(path)] == ["loop.py"]
    modules = {node.names[0].name for path, node in nodes(ast.Import) if folder in path.parents}
    assert "math" in modules and "time" not in modules


def test_no_object_assigns_to_anothers_attributes():
    stores = [
        (path, node) for path, node in nodes(ast.Attribute) if isinstance(node.ctx, ast.Store)
    ]
    assert len(stores) > 100
    foreign = {
        ast.unparse(node) for _, node in stores if ast.unparse(node.value) not in ("self", "cls")
    }
    assert foreign == {"bits.state", "buffer.data"}  # NumPy's and PyTorch's own ways to set them.


def test_no_two_modules_import_each_other():
    edges = set()
    for path, node in nodes(ast.ImportFrom):
        if node.level and node.module:
            target = path.parents[node.level - 1].joinpath(*node.module.split("."))
            edges.add((path, target.with_suffix(".py")))
    assert len(edges) > 100 and not {(a, b) for a, b in edges if (b, a) in edges}


def test_methods_leave_it_to_the_scenarios_owner_to_pick_subsets():
    picks = {
        path.relative_to(PACKAGE).as_posix()
        for path, node in nodes(ast.Call)
        if ast.unparse(node.func).endswith(("Shuffle", ".subset", ".draw"))
    }
    assert "_scenarios/owner.py" in picks
    assert not [name for name in picks if name.startswith("_methods")]


def test_stored_classes_have_names_of_their_own():
    def family(cls):
        own = [c for c in cls.__subclasses__() if c.__module__.startswith("torchrisk")]
        return {cls, *(member for child in own for member in family(child))}

    classes = family(_storage.Storable)
    assert len({cls.__name__ for cls in classes}) == len(classes) > 10


def test_the_layout_is_stamped():
    """Unless older files can still be read, raise `LAYOUT` before you put the new pair here."""
    fields = sorted(
        (name, sorted(cls._fields))
        for name, cls in _storage.Storable._classes.items()
        if cls.__module__.startswith("torchrisk") and not issubclass(cls, Stage)
    )
    assert (_storage.LAYOUT, hashlib.sha256(repr(fields).encode()).hexdigest()[:12]) == (
        3,
        "96c847d9dbe1",
    )
