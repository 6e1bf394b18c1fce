"""What programs and stored files rely on. These tests may gain entries, and never lose one."""

import dataclasses
import inspect
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from pydantic import BaseModel
from support import ROOT, config, run, samples

import peakweight as pw
from peakweight._cli.main import main
from peakweight._config import schema
from peakweight._model.spec import Spec
from peakweight._spectra.moments import weight_counts
from peakweight._spectra.weight_distribution import GRID

STORED = ROOT / "tests" / "stored"
EXPECTED = json.loads((STORED / "v1" / "expected.json").read_text())
THIRD = json.loads((STORED / "v3" / "expected.json").read_text())
SECOND = json.loads((STORED / "v2" / "expected.json").read_text())


def parameters(function):
    """Each name, with `*` before it if keyword-only, and its default if it has one."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + name + f"={p.default!r}" * (p.default is not p.empty)
        for name, p in inspect.signature(function).parameters.items()
    ]


def interface():
    found = {"peakweight": sorted(pw.__all__)}
    named = {name: getattr(pw, name) for name in pw.__all__ if name != "plot"}
    for name, item in (named | {f"plot.{n}": getattr(pw.plot, n) for n in pw.plot.__all__}).items():
        if not inspect.isclass(item):
            found[name] = parameters(item)
        elif not issubclass(item, Exception):
            found[name] = [p for p in parameters(item) if not p.startswith("_")]
            for method in (m for m in vars(item) if m[0] != "_" and callable(getattr(item, m))):
                found[f"{name}.{method}"] = parameters(getattr(item, method))
    for name, command in main.commands.items():
        found[f"command {name}"] = [flag for p in command.params for flag in p.opts]
    for name, section in vars(schema).items():
        if inspect.isclass(section) and issubclass(section, BaseModel) and section.model_fields:
            found[f"config {name}"] = list(section.model_fields)
    for name, result in (
        vars(sys.modules["peakweight._inference.results"]) | {"Spec": Spec}
    ).items():
        if dataclasses.is_dataclass(result) and name[0] != "_" and name != "Limits":
            found[f"result {name}"] = [field.name for field in dataclasses.fields(result)]
    return found


def test_the_public_interface_is_the_pinned_one():
    assert interface() == json.loads((STORED / "interface.json").read_text())


@pytest.mark.parametrize("name", ["workspace.json", "workspace.histfactory.json"])
def test_stored_workspaces(name):
    fit = pw.fit(STORED / "v1" / name)
    assert [fit.n_signal, fit.n_signal_error] == pytest.approx(EXPECTED["fit"], rel=5e-3)


@pytest.mark.parametrize("method", ["histogram", "classifier", "score", "expression"])
def test_stored_weights(method):
    weight = pw.Weight.load(STORED / "v1" / f"weight_{method}.json")
    assert weight(EXPECTED["events"]) == pytest.approx(EXPECTED["weights"][method], rel=1e-9)


@pytest.mark.parametrize("name", ["floating", "envelope"])
def test_stored_workspaces_of_version_2(name):
    path = STORED / "v2" / f"workspace_{name}.json"
    assert json.loads(path.read_text())["peakweight_version"] == 2
    fit, z = pw.fit(path), pw.significance(path).observed_significance
    assert [fit.n_signal, fit.n_signal_error, z] == pytest.approx(SECOND[name], rel=5e-3)


@pytest.mark.parametrize(
    "name", ["v2/workspace_mass_systematics", "v2/workspace_two_masses", "v3/workspace_moving"]
)
@pytest.mark.filterwarnings("ignore:'peak_width_absent_q' is fitted at its bound")
def test_a_stored_moving_peak_gives_its_recorded_best_fit(name):
    """Version 2's errors were Gauss-Newton's, so those agree less well."""
    n_signal, error, mass, mass_error = json.loads((STORED / f"{name}.expected.json").read_text())
    fit = pw.fit(STORED / f"{name}.json", calculator="asymptotic")
    peak = fit.peaks["2S"]
    assert fit.n_signal == pytest.approx(n_signal, abs=0.01 * error)
    assert peak["mass"] == pytest.approx(mass, abs=0.01 * mass_error)
    assert (fit.n_signal_error, peak["mass_error"]) == pytest.approx((error, mass_error), rel=0.03)


def test_a_stored_workspace_of_version_3():
    path, recorded = STORED / "v3" / "workspace.json", THIRD["workspace"]
    opened = pw.Workspace(stored := json.loads(path.read_text()))
    assert stored["peakweight_version"] == 3
    fit, z = pw.fit(path), pw.significance(path, calculator="asymptotic").observed_significance
    assert [fit.n_signal, fit.n_signal_error, z] == pytest.approx(recorded[:3], rel=5e-3)
    by_toys = pw.significance(path, calculator="toys").observed_significance
    assert by_toys == pytest.approx(recorded[3], abs=0.15)  # each is known to 0.04
    assert [entry["name"] for entry in opened.adjustments] == THIRD["adjustments"]


def test_a_stored_unfolding_gives_the_yields_of_its_run():
    recorded = json.loads((STORED / "v3/workspace_unfolded.expected.json").read_text())
    for name, fit in pw.fit(STORED / "v3/workspace_unfolded.json").strengths.items():
        assert [fit["n_signal"], fit["n_signal_error"]] == pytest.approx(recorded.pop(name), 5e-3)
    assert not recorded


def test_stored_moments_of_version_2():
    moments = pw.Moments.load(STORED / "v2" / "moments.root")  # the same events as in version 1
    assert moments.second.values().tolist() == [4, -4.5]
    assert weight_counts(moments) @ GRID == pytest.approx([2, -1.5])


@pytest.mark.parametrize("name", ["classes", "hashed"])
def test_stored_weights_of_version_2(name):
    path = STORED / "v2" / f"weight_{name}.json"
    assert json.loads(path.read_text())["version"] == 2
    weight, (w, classes) = pw.Weight.load(path), SECOND[name]
    assert weight(SECOND["events"]) == pytest.approx(w, rel=1e-6)
    assert weight.classes(SECOND["events"]).tolist() == classes


def test_a_stored_weight_of_version_3():
    path = STORED / "v3" / "weight_ties.json"
    assert json.loads(path.read_text())["version"] == 3
    recorded = json.loads(path.with_suffix(".expected.json").read_text())
    assert pw.Weight.load(path)(recorded["events"]) == pytest.approx(recorded["weights"], rel=1e-6)


def test_stored_moments():
    moments = pw.Moments.load(STORED / "v1" / "moments.root")  # w = 2 and 3, with g = 1 and -0.5
    found = [moments.count.values(), moments.first.values(), moments.second.values()]
    assert np.array(found).tolist() == [[1, -0.5], [2, -1.5], [4, -4.5]]


def test_stored_toys(tmp_path):
    shutil.copytree(STORED / "v1" / "toys", tmp_path / "toys")
    stored = json.loads((tmp_path / "toys" / "toys.json").read_text())
    found = pw.merge_toys([tmp_path / "toys"]).results
    assert keys(stored) <= keys(found)
    assert found["methods"]["unweighted"] == pytest.approx(stored["methods"]["unweighted"])


def keys(value, path=""):
    if isinstance(value, list):
        return set().union(*(keys(item, path) for item in value))
    inner = (keys(v, f"{path}/{k}") for k, v in value.items()) if isinstance(value, dict) else ()
    return {path}.union(*inner)


@pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")
def test_results_keep_every_stored_key():
    given, scan = samples(), {"masses": [80, 91], "toys": 200}
    found = {
        "results.json": run(config(), unblind=True, **given),
        "search.json": pw.search(config(search=scan), unblind=True, **given),
    }
    for name, result in found.items():
        assert keys(json.loads((STORED / "v1" / name).read_text())) <= keys(result.results)


@pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")
def test_a_bias_study_keeps_every_stored_key():
    found = pw.bias(config(), 20, **samples(background=4000, simulated=3000)).results
    assert keys(json.loads((STORED / "v1" / "bias.json").read_text())) <= keys(found)


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from peakweight._cli.main import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'pyhf', 'matplotlib', 'pydantic'} & set(sys.modules)"
    )
    assert b"--unblind" in subprocess.check_output([sys.executable, "-c", script])
