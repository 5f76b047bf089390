"""Runs the Python blocks of each page as one script, and checks the reference against the code."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import degenjax as dj

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")
MODULES = ["degenjax", *(f"degenjax.{name}" for name in dj._SUBMODULES)]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "experiments" / "README.md"],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_gives_the_test_command_of_the_ci():
    lines = (ROOT / ".ci" / "run").read_text("utf-8").splitlines()
    (command,) = (line for line in lines if ".venv/bin/pytest" in line)
    assert command in (ROOT / "README.md").read_text("utf-8")


def public(module):
    module = importlib.import_module(module)
    values = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def section(title):
    return REFERENCE.split(f"# {title}\n")[1].split("\n#")[0]


def first_column(title):
    """The names in code font that the table under `title` explains."""
    cells = re.findall(r"^\|(.*?)\|", section(title), re.MULTILINE)[2:]
    return set(re.findall(r"`(\w+)`", "".join(cells)))


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_has_exactly_the_public_names(module):
    cells = re.findall(rf"^\| `{module}`.*?\|(.*)", section("Public names"), re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", "".join(cells))) == sorted(public(module))
    assert f"::: {module}\n" in (ROOT / "docs" / "api.md").read_text("utf-8")


@pytest.mark.parametrize("module", MODULES)
def test_docstrings_have_every_argument(module):
    for name, value in public(module).items():
        # The site leaves out what has no docstring, and a dataclass makes one up from its name.
        assert value.__doc__ and not value.__doc__.startswith(f"{name}("), name
        if found := re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(value), re.MULTILINE):
            described = re.findall(r"^    (\w+):", found[1], re.MULTILINE)
            assert sorted(described) == sorted(inspect.signature(value).parameters), name


@pytest.mark.parametrize("name", ["Problem", "solve", "sweep"])
def test_the_reference_has_the_true_signature(name):
    parameters = inspect.signature(getattr(dj, name)).parameters
    bare = [p.replace(annotation=p.empty) for p in parameters.values()]
    assert f"`{name}{inspect.Signature(bare)}`" in section(f"`{name}`")
    assert first_column(f"`{name}`") <= set(parameters)


def test_the_reference_has_every_field_and_status_of_a_solution():
    fields = {field.name for field in dataclasses.fields(dj.Solution)}
    assert first_column("`Solution`") == {name for name in fields if not name.startswith("_")}
    assert first_column("Status") == set(dj.Status.__members__)
