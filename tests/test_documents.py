"""The examples, the snippets in the documents and the committed workspaces all work."""

import json
import re
import runpy
import shlex

import pytest
import yaml
from support import ROOT, cli

from peakweight._config import schema
from peakweight._config.load import load_config

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.md")]
pytestmark = pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run_commands(page):
    """Each `peakweight` line of a page, in order."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("peakweight")]
    assert commands
    for command in commands:
        result = cli(*command[1:])
        assert result.exit_code == 0, (command, result.output)
        yield command


@pytest.mark.parametrize("name", ["integration", "combination", "cabinetry_templates/analysis"])
def test_examples_find_their_injected_signal(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    mu, error = map(float, re.search(r"mu = (\S+) \+- ([\d.]+)", capsys.readouterr().out).groups())
    assert abs(mu - 1) < 2.5 * error < 0.7


@pytest.mark.usefixtures("unrendered")
def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "workspaces").symlink_to(ROOT / "workspaces")
    assert "SYNTHETIC" in cli("demo").stdout
    results = json.loads((tmp_path / "peakweight-demo" / "results.json").read_text())
    z = [method["expected"]["significance"] for method in results["methods"].values()]
    assert results["synthetic"] and len(z) == 8 and z == sorted(z)
    assert results["recommended"] == "continuous"
    observed = results["methods"]["continuous"]["observed"]
    assert abs(observed["n_signal"] - 760) < 2.5 * observed["n_signal_error"]
    list(run_commands("README.md"))
    for block in blocks("README.md", "python"):
        exec(block, {})
    (tmp_path / "peakweight-demo" / "config.yaml").write_text("# mine")
    assert cli("demo").exit_code == 2, "a config that the user edited must not be overwritten"


@pytest.mark.usefixtures("unrendered")
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, *rest = blocks("docs/tutorial.md", "python")
    exec(first, {})
    for command in run_commands("docs/tutorial.md"):
        if command[1] == "init":
            (tmp_path / "config.yaml").write_text(blocks("docs/tutorial.md", "yaml")[0])
    for block in rest:
        exec(block, {})
    recipes = [command[-1] for command in run_commands("docs/integration.md")]
    assert len(recipes) == 3 and all((tmp_path / name).stat().st_size > 1000 for name in recipes)
    assert json.loads((tmp_path / "out" / "results.json").read_text())["checks"]["agreement"][
        "passed"
    ]


def test_the_config_reference_is_complete_and_its_example_loads():
    text = (ROOT / "docs/config.md").read_text()
    sections = [item for item in vars(schema).values() if hasattr(item, "model_fields")]
    assert {key for s in sections for key in s.model_fields} <= set(re.findall(r"`(\w+)`", text))
    settings = yaml.safe_load(blocks("docs/tutorial.md", "yaml")[0])
    for block in blocks("docs/config.md", "yaml"):
        settings |= yaml.safe_load(block)
    assert load_config(settings).channels["4mu"].systematics


def test_links_and_the_table_of_equations_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
    homes = re.findall(r"`(_[\w/]+\.py)`: `(\w+)", (ROOT / "docs/architecture.md").read_text())
    assert len(homes) > 15
    for path, name in homes:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "src/peakweight" / path).read_text())


def leaves(value):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return [leaf for key, item in items for leaf in (key, *leaves(item))]
    return [value]


def test_the_committed_workspaces_are_current():
    made = runpy.run_path(str(ROOT / "workspaces/generate.py"))["workspaces"]()
    assert set(made) == {path.name for path in ROOT.glob("workspaces/*.json")}
    for name, spec in made.items():
        stored = json.loads((ROOT / "workspaces" / name).read_text())
        for old, new in zip(leaves(stored), leaves(spec), strict=True):
            expected = pytest.approx(new, rel=1e-4, abs=1e-6) if isinstance(new, float) else new
            assert old == expected, f"{name} is stale: run workspaces/generate.py"
