import ast

from pages import ROOT

# A module may import only from its own layer and those before it.
LAYERS = """errors arrays changes progress schema linalg grid formulation losses solvers models io
dynamics fitting diagnostics estimators simulation plots experiments cli"""


def test_imports_run_one_way():
    rank = {name: k for k, name in enumerate(LAYERS.split())}
    backward = []
    for path in (ROOT / "ssopt").rglob("*.py"):
        own = path.relative_to(ROOT / "ssopt").parts[0].removesuffix(".py")
        tree = ast.parse(path.read_text("utf-8"))
        typing_only = {
            inner for node in tree.body if isinstance(node, ast.If) for inner in ast.walk(node)
        }
        for node in set(ast.walk(tree)) - typing_only:
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("ssopt.")
                and own in rank
            ):
                backward += [(path.name, node.module)] * (
                    rank[node.module.split(".")[1]] > rank[own]
                )
    assert backward == []
