"""The promises that hold for the package as a whole."""

import ast
import doctest
import graphlib
import importlib
import inspect
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

import qddc_hil
from tests.support import ROOT

SOURCES = sorted((ROOT / "qddc_hil").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "data",
    "firmware",
    "controllers",
    "synthesis",
    "tuning",
    "drivers",
    "sim",
    "runtime",
    "report",
    "cli",
]
FOLDERS = {
    "data": ["channels", "logs", "tables", "formats", "plants", "reading"],
    "controllers": ["laws", "certificates", "shown", "pid", "board", "guard", "export"],
    "synthesis": [
        "solvers",
        "kernel",
        "plants",
        "history",
        "process",
        "loop",
        "rate",
        "design",
        "pid",
        "verification",
    ],
    "runtime": ["records", "experiment", "monitor", "learning", "scenario"],
    "report": ["terminal", "plots", "pages"],
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def own_imports(path):
    return {name for name in imports(path) if name.startswith("qddc_hil.")}


def against_the_flow(module, used, order, depth):
    """Which of the modules ``used`` lie later than ``module``, by their names at ``depth``."""

    def place(name):
        part = [*name.split("."), ""][depth]
        return order.index(part) if part in order else None

    siblings = [name for name in used if name.split(".")[:depth] == module.split(".")[:depth]]
    own = place(module)
    return [name for name in siblings if None not in (own, place(name)) and place(name) > own]


def test_the_check_of_the_flow_sees_into_folders():
    deep, later = "qddc_hil.synthesis.kernel.sets.frame", "qddc_hil.runtime.monitor.gauge"
    assert against_the_flow(deep, [later], LAYERS, 1) == [later]
    assert against_the_flow(later, [deep], LAYERS, 1) == []


@pytest.mark.parametrize("path", SOURCES, ids=module_of)
def test_imports_follow_the_flow_of_data(path):
    module, used = module_of(path), own_imports(path)
    package = module.split(".")[1]
    assert not against_the_flow(module, used, LAYERS, 1)
    assert not against_the_flow(module, used, FOLDERS.get(package, []), 2)
    if package == "drivers":
        assert not [name for name in used if name.startswith("qddc_hil.synthesis")]
    if package not in (*LAYERS, "__init__", "__main__"):  # errors, arrays and the like come first
        assert not [name for name in used if name.split(".")[1] in LAYERS]


def test_every_folder_has_its_place_in_the_flow():
    for package, order in FOLDERS.items():
        folders = (ROOT / "qddc_hil" / package).glob("*/__init__.py")
        assert {path.parent.name for path in folders} == set(order)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside a function, or only for the type checker, count too."""
    graph = {module_of(path): own_imports(path) for path in SOURCES}
    assert "qddc_hil.controllers.shown.shown" in graph["qddc_hil.controllers.controller"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_kernel_imports_no_search_and_words_no_refusal():
    kernel = [path for path in SOURCES if "kernel" in path.parts]
    assert len(kernel) > 10
    for path in kernel:
        for name in own_imports(path):
            if name.startswith("qddc_hil.synthesis."):
                assert name.split(".")[2] in ("kernel", "solvers"), path
        assert "Refusal" not in path.read_text("utf-8"), path


def test_the_manual_lists_all_that_the_kernel_rests_on():
    """Follow the kernel's imports to their end: each file is named as trusted or as not."""
    manual = (ROOT / "docs" / "development.md").read_text("utf-8")
    paths = {module_of(path): path for path in SOURCES}
    reached = {name for name in paths if ".kernel." in name and not name.endswith("__init__")}
    while more := {used for name in reached for used in own_imports(paths[name])} - reached:
        reached |= more
    assert not [name for name in reached if f"{paths[name].name}`" not in manual]


def test_each_file_that_the_developers_manual_names_exists():
    manual = (ROOT / "docs" / "development.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+\.(?:py|c|ino))`", manual)
    files = [path for top in ("qddc_hil", "tests") for path in (ROOT / top).rglob("*.*")]
    assert len(named) > 50
    assert not [name for name in named if not any(path.match(name) for path in files)]


def test_confirming_a_controller_loads_no_search_for_a_gain():
    stored = ROOT / "tests" / "stored"
    code = (
        "import sys, qddc_hil as q; "
        f"q.verify(q.load_controller({str(stored / 'run_v1/controllers/0.json')!r}), "
        f"q.read_data({str(stored / 'log_v1.csv')!r})); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = {name.split(".")[-1] for name in done.stdout.split() if "qddc_hil.synthesis" in name}
    assert "branch_bound" in loaded
    assert not loaded & {"level_method", "cuts", "designer", "coordinates", "surrogate", "api"}


def test_the_declared_dependencies_are_those_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + extras["dask"] + extras["files"]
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


def documented_parameters(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    entries = re.findall(r"^\w[\w, ]*", section[1], re.MULTILINE) if section else []
    return [name.strip() for entry in entries for name in entry.split(",")]


@pytest.mark.parametrize("name", qddc_hil.__all__)
def test_a_public_docstring_has_its_parameters_and_an_example(name):
    public = getattr(qddc_hil, name)
    docstring = inspect.cleandoc(public.__doc__)
    assert "Examples\n--------\n>>> " in docstring
    assert "+SKIP" not in docstring
    if name in ("QddcError", "InputError", "DeviceError", "Phase", "Verdict"):
        return  # their arguments are Python's own
    parameters = inspect.signature(public).parameters.values()
    named = [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
    assert sorted(documented_parameters(docstring)) == sorted(named)


def test_help_loads_no_numerical_library():
    code = "import sys, qddc_hil.cli.main as m; m.execute(['--help']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"numpy", "scipy", "pydantic", "rich", "matplotlib"} & set(done.stdout.split())


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>> " in path.read_text("utf-8")], ids=lambda p: p.name
)
def test_docstring_examples(path, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(module_of(path)))
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/tuning.md"])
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
