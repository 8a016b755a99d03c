"""The promises that hold for the package as a whole."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

import qddc_hil
from tests.support import ROOT

SOURCES = sorted((ROOT / "qddc_hil").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["data", "controllers", "synthesis", "drivers", "sim", "runtime", "report", "cli"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_follow_the_flow_of_data():
    for path in SOURCES:
        if path.parent.name in LAYERS:
            allowed = set(LAYERS[: LAYERS.index(path.parent.name) + 1])
            allowed -= {"synthesis"} if path.parent.name == "drivers" else set()
            used = {name.split(".")[1] for name in imports(path) if name.startswith("qddc_hil.")}
            assert used & set(LAYERS) <= allowed, path


def test_the_declared_dependencies_are_those_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["dask"]
    modules = {name.split(".")[0] for path in SOURCES for name in imports(path)}
    owners = packages_distributions()
    used = {owners[name][0].lower() for name in modules - sys.stdlib_module_names - {"qddc_hil"}}
    assert used == {re.match(r"[\w-]+", line)[0] for line in declared}


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in qddc_hil.__all__:
        assert getattr(qddc_hil, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name
    with pytest.raises(AttributeError):
        qddc_hil.synthesise  # noqa: B018


def test_help_loads_no_numerical_library():
    code = "import sys, qddc_hil.cli.main as m; m.execute(['--help']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"numpy", "scipy", "pydantic", "rich", "matplotlib"} & set(done.stdout.split())


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>> " in path.read_text("utf-8")], ids=lambda p: p.name
)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    failed, tried = doctest.testmod(importlib.import_module(name))
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_pages_python_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    (tmp_path / "example.py").write_text("\n".join(blocks), "utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{target}#{anchor}"
