"""The rules of docs/architecture.md."""

import ast
import hashlib

from torchrisk import _storage
from torchrisk._search.stage import Stage

from .helpers import ROOT

PACKAGE = ROOT / "torchrisk"
SOURCES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    ("_errors", "_result", "_tensors", "_random", "_storage"),
    ("_risk",),
    ("_problem",),
    ("_engines",),
    ("_search",),
    ("_checkpoint",),
    ("_methods",),
    ("_observers",),
    ("_setup",),
    ("_minimize", "_evaluate", "control", "optim", "_moved"),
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


def test_no_object_assigns_to_anothers_attributes():
    stores = [
        (path, node) for path, node in nodes(ast.Attribute) if isinstance(node.ctx, ast.Store)
    ]
    assert len(stores) > 100
    foreign = {
        ast.unparse(node) for _, node in stores if ast.unparse(node.value) not in ("self", "cls")
    }
    assert foreign == {"bits.state", "buffer.data"}  # NumPy's and PyTorch's own ways to set them.


def test_stored_classes_have_names_of_their_own():
    def family(cls):
        own = [c for c in cls.__subclasses__() if c.__module__.startswith("torchrisk")]
        return {cls, *(member for child in own for member in family(child))}

    classes = family(_storage.Storable)
    assert len({cls.__name__ for cls in classes}) == len(classes) > 10


def test_the_layout_is_stamped():
    """Unless a class was only added, raise `LAYOUT` before you put the new pair here."""
    fields = sorted(
        (name, sorted(cls._fields))
        for name, cls in _storage.Storable._classes.items()
        if cls.__module__.startswith("torchrisk") and not issubclass(cls, Stage)
    )
    assert (_storage.LAYOUT, hashlib.sha256(repr(fields).encode()).hexdigest()[:12]) == (
        3,
        "c46952b13846",
    )
