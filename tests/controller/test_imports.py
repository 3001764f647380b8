"""Holds the direction of imports between folders."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx

ROOT = Path(__file__).parents[2]

# Each part of controller/ may import only those before it.
LAYERS = ["VERSION", "plan", "te", "timing", "clock", "tasks", "metrics", "settings", "p4rt", "store", "network"]
LAYERS += ["cluster", "setup", "multicast", "entries", "update", "failover", "dispatch", "core"]
LAYERS += ["trace", "api", "apps", "cli"]
IO = {"asyncio", "grpc", "os", "pathlib", "socket", "sqlite3", "subprocess"}


def modules(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [f"{n.module}.{alias.name}" for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names]
        yield path.relative_to(ROOT / folder).with_suffix("").parts, [name.split(".") for name in names], nodes


def test_controller_imports_only_downwards():
    for (part, *rest), imports, _ in modules("controller"):
        for name in imports:
            assert name[0] != "controller" or LAYERS.index(name[1]) <= LAYERS.index(part), (part, rest, name)
            assert name[0] not in ("finsy", "google") or part == "p4rt", (part, rest, name)
            assert name[0] not in IO or part not in ("plan", "te"), (part, rest, name)
            assert name[0] not in ("bench", "hitless", "tests"), (part, rest, name)


def test_topo_never_imports_the_controller():
    assert not [(path, name) for path, imports, _ in modules("topo") for name in imports if name[0] == "controller"]


def test_only_the_command_prints():
    for path, _, nodes in modules("controller"):
        calls = [node.func.id for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
        assert "print" not in calls or path[0] == "cli", path


def test_help_imports_nothing_heavy():
    program = "import sys; from controller.cli.main import build_app; build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"grpc", "numpy", "networkx", "fastapi", "matplotlib", "asyncio"} & set(loaded)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    imported = {
        (folder, *(path[:-1] if path[-1] == "__init__" else path)): imports
        for folder in ("bench", "controller", "hitless", "topo")
        for path, imports, _ in modules(folder)
    }
    graph = networkx.DiGraph(
        (".".join(module), ".".join(name if tuple(name) in imported else name[:-1]))
        for module, imports in imported.items()
        for name in imports
    )
    assert graph.has_edge("topo.lab.network", "topo.lab.linux.launch")
    assert next(networkx.simple_cycles(graph), None) is None
