"""Imports point one way, and form no circle."""

import ast
import graphlib
from pathlib import Path

import jaxbandit

# A folder may import from those on later lines.
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["analysis", "agent", "testing"],
    ["simulation"],
    ["results"],
    ["engine"],
    ["game"],
    ["baselines"],
    ["policies", "environments", "data"],
    ["numerics"],
    ["core", "_version"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(jaxbandit.__file__).parent


def read_imports(package):
    """Each module's imports from the package, also those in functions or under TYPE_CHECKING."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }

    def modules(node):
        assert not getattr(node, "level", 0), f"relative import of {node.module}"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for name in (prefix + alias.name for alias in node.names):
            # The name is a module or a folder, or else something that one of those defines.
            places = name, name.rpartition(".")[0]
            found = [place + end for place in places for end in ("", ".__init__")]
            yield from [each for each in found if each in paths][:1]

    return {
        name: {
            module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Import | ast.ImportFrom)
            for module in modules(node)
        }
        for name, path in paths.items()
    }


def circle_in(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def folder(module):
    return module.split(".")[1]


IMPORTS = read_imports(PACKAGE)
BETWEEN_FOLDERS = {
    (importer, module)
    for importer, modules in IMPORTS.items()
    for module in modules
    if folder(importer) != folder(module)
}


def test_imports_point_down_the_list():
    assert not {
        (importer, module)
        for importer, module in BETWEEN_FOLDERS
        if DEPTH[folder(module)] <= DEPTH[folder(importer)]
    }


def test_no_files_import_each_other_in_a_circle():
    assert not circle_in(IMPORTS)


def test_a_circle_is_found_wherever_its_imports_stand(tmp_path):
    sources = {
        "__init__": "from toy.a import f",
        "a": "def f():\n    import toy.b",
        "b": "if TYPE_CHECKING:\n    from toy import c",
        "c": "import os\nfrom toy import f",
    }
    (package := tmp_path / "toy").mkdir()
    for name, source in sources.items():
        (package / f"{name}.py").write_text(source)
    assert set(circle_in(read_imports(package))) == {f"toy.{name}" for name in sources}


def test_the_engine_knows_nothing_of_bandits():
    assert not {
        (importer, module)
        for importer, module in BETWEEN_FOLDERS
        if folder(importer) == "engine" and folder(module) not in ("numerics", "core")
    }


def test_only_the_engine_and_the_compensated_sum_place_barriers():
    users = {
        path for path in PACKAGE.rglob("*.py") if "optimization_barrier(" in path.read_text("utf-8")
    }
    outside = {path.name for path in users if not path.is_relative_to(PACKAGE / "engine")}
    assert outside <= {"compensated.py"}
