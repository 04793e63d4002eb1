"""The shape of the package, as docs/architecture.md gives it."""

import ast
import re
from graphlib import TopologicalSorter

from pages import ROOT

# A module may import only from its own layer and those before it.
LAYERS = """errors arrays atomic changes progress schema linalg grid formulation losses solvers
models io dynamics fitting relaxation diagnostics estimators causes simulation
plots experiments cli"""
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "ssopt").rglob("*.py")
}
del TREES["ssopt"], TREES["ssopt._api"], TREES["ssopt.__main__"]


def imports(module):
    """Also those inside functions, and those for type annotations alone."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in TREES else node.module for name in named}
    return found & TREES.keys()


def folder(module):
    return module.split(".")[1]


def test_imports_run_one_way():
    rank = LAYERS.split().index
    pairs = [(own, other) for own in TREES for other in imports(own)]
    assert len(pairs) > 500
    assert [(a, b) for a, b in pairs if rank(folder(b)) > rank(folder(a))] == []
    TopologicalSorter({module: imports(module) for module in TREES}).prepare()  # raises at a circle


def test_no_folder_uses_the_private_names_of_another():
    defined, used = set(), set()
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                for member in node.body:
                    targets = getattr(member, "targets", [getattr(member, "target", member)])
                    defined |= {
                        (folder(module), getattr(t, "id", getattr(t, "name", ""))) for t in targets
                    }
            elif isinstance(node, ast.Attribute):
                own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
                (defined if own else used).add((folder(module), node.attr))
            elif isinstance(node, ast.ImportFrom) and node.module in TREES:
                private = [alias.name for alias in node.names if alias.name[0] == "_"]
                assert not private or folder(node.module) == folder(module)
    ours = {name for _, name in defined if name[:1] == "_" and name[:2] != "__"}
    assert {(where, name) for where, name in used - defined if name in ours} == set()


def test_the_tests_mirror_the_package():
    folders = {
        path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")
    }
    assert [own for own in folders if not (ROOT / "ssopt" / own).is_dir()] == []


def test_no_pattern_has_a_possessive_group():
    """Python before 3.11.5, such as Debian 12's, can match one wrongly. An atomic group is safe."""
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not re.search(r"(?<!\\)\)[*+?]\+", node.value), module
