"""Into other tools and back: datacards, HS3, ONNX, frameworks' histograms and cross sections."""

import json
import re
import subprocess
import sys

import hist
import nanoaod
import numpy as np
import onnxruntime
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import uproot
from datacard import Datacard
from hypothesis import given
from hypothesis import strategies as st
from support import EDGES, ROOT, WINDOW, cli, config, events, frozen, quietly, run, samples

import peakweight as pw
from peakweight._exports.names import safe_names

X = ["x1", "x2", "x3"]


@pytest.fixture(scope="module")
def result():
    """Two channels with awkward names, shared systematics and a second peak."""
    given, rng = samples(1, 40_000, 300), np.random.default_rng(2)
    given["data"] = pd.concat([given["data"], events(rng, 2000, True, 103)])
    settings = config(
        signal={"expected_yield": 150},
        channels={"2016 μμ": {"selection": "x1 < 0.6"}, "2016-μμ": {"selection": "x1 >= 0.6"}},
        systematics=[
            {"name": "lumi", "type": "normalisation", "size": 0.05},
            {"name": "scale", "type": "mass_scale", "size": 0.003},
        ],
        background={
            "order": 1,
            "components": [{"name": "ψ(2S)", "peak": {"mass": 103, "width": 1.5}}],
        },
        compare={"cut": False, "categories": [2]},
    )
    return run(settings, unblind=True, **given)


@pytest.mark.parametrize("method", ["continuous", "categories_2"])
def test_a_datacard_gives_our_fit_and_has_nothing_negative(result, method, tmp_path):
    result.workspaces[method].save(tmp_path / "workspace.json")
    made = cli(
        "export", tmp_path / "workspace.json", "--format", "combine", "-o", tmp_path / "card.txt"
    )
    assert made.exit_code == 0, made.output
    card, ours = Datacard(tmp_path / "card.txt"), result.results["methods"][method]["observed"]
    assert min(values.min() for values in card.histograms.values()) >= 0 and card.rates.min() > 0
    assert card.fit() == pytest.approx((ours["mu"], ours["significance"]), rel=0.01)
    assert {"lumi", "scale"} <= set(card.constrained)
    assert "# SYNTHETIC" in (tmp_path / "card.txt").read_text()


def test_a_simulated_background_keeps_its_noise_in_a_datacard(tmp_path):
    given, edges = samples(3, 8000, 200), np.linspace(70, 110, 11)
    tables = *given.values(), events(np.random.default_rng(4), 8000)
    data, signal, simulated = (pw.Moments(edges).fill(t.m, t.r**0.5) for t in tables)
    workspace = pw.build_workspace(
        data, signal, expected_yield=200, background=pw.Simulated(simulated), unblind=True
    )
    pw.export(workspace, tmp_path / "card.txt", "combine")
    ours = pw.fit(workspace).mu, pw.significance(workspace).observed_significance
    assert Datacard(tmp_path / "card.txt").fit() == pytest.approx(ours, rel=0.01)


def test_hs3_holds_the_plain_form_and_defines_all_that_it_names(result, tmp_path):
    """RooFit itself reads it in benchmarks/roofit.py."""
    pw.export(workspace := result.workspaces["continuous"], tmp_path / "hs3.json", "hs3")
    stored, plain = json.loads((tmp_path / "hs3.json").read_text()), pw.to_histfactory(workspace)
    models = [d for d in stored["distributions"] if d["type"] == "histfactory_dist"]
    assert [d["contents"] for d in stored["data"]] == [o["data"] for o in plain["observations"]]
    for model, channel in zip(models, plain["channels"], strict=True):
        assert [s["data"]["contents"] for s in model["samples"]] == [
            s["data"] for s in channel["samples"]
        ]
    modifiers = [m for model in models for s in model["samples"] for m in s["modifiers"]]
    names = [p["name"] for p in stored["parameter_points"][0]["parameters"]]
    names += [d["name"] for d in stored["distributions"]]
    assert len(set(names)) == len(names) and all(
        re.fullmatch(r"[A-Za-z]\w*", n, re.A) for n in names
    )
    assert {
        m[key] for m in modifiers for key in ("parameter", "constraint_name") if key in m
    } <= set(names)


@pytest.mark.parametrize("form", ["hs3", "combine"])
def test_a_blind_export_says_so_and_a_shapefactor_is_refused_by_name(form, tmp_path):
    workspace = run(config(), **samples(0, 3000, 0, 3000)).workspaces["continuous"]
    with pytest.warns(pw.PeakweightWarning, match="blind"):
        pw.export(workspace, tmp_path / "out.txt", form)
    assert "BLIND" in (tmp_path / "out.txt").read_text()
    free = {"name": "anything", "type": "shapefactor", "data": None}
    workspace["channels"][0]["samples"][1]["modifiers"].append(free)
    with pytest.raises(pw.InputError, match="'anything'"), quietly():
        pw.export(workspace, tmp_path / "other.txt", form)
    assert not list(tmp_path.glob("other*"))


@given(st.lists(st.text("a_2 μ-r", max_size=3)))
def test_safe_names_never_collide(names):
    found = safe_names(names, ["r"])
    assert len({*found.values(), "r"}) == len(set(names)) + 1
    assert all(re.fullmatch(r"[A-Za-z]\w*", name, re.A) for name in found.values())


def numbered(seed):
    """With event numbers past 2^53, an atom, a drift with the mass and a varying resolution."""
    given, rng = samples(seed, 20_000, 0, 10_000), np.random.default_rng(seed)
    given["signal"]["m"] = 91.2 + (given["signal"].m - 91.2) * np.exp(2 * given["signal"].x3 - 1)
    return {
        name: t.assign(
            event=rng.integers(0, 2**62, len(t)),
            pt=t.x2 * (t.m / 90) ** 3,
            iso=t.x1.clip(0),
            wide=1 * (t.x3 > 0.3),
            other=rng.normal(size=len(t)) + 0.7 * (name == "signal") * t.x1,
        )
        for name, t in given.items()
    }


@pytest.mark.parametrize(
    "weight",
    [
        {"variables": ["pt", "iso", "x3", "other"], "classes": 3},
        {"method": "histogram", "variables": X[:2], "regions": "wide", "alpha": 0.5},
        {
            "method": "classifier",
            "variables": ["pt", "x1"],
            "transform": "purity",
            "decorrelate": True,
        },
        {"method": "score", "expression": "r", "transform": "log"},
        {"method": "expression", "expression": "r"},
    ],
    ids=["auto", "histogram", "classifier", "score", "expression"],
)
def test_onnxruntime_alone_gives_our_weights(weight, tmp_path):
    ours, table = (
        frozen(config(weight=weight | {"fold": "event"}), **numbered(0)).weight,
        numbered(1)["data"],
    )
    ours.save(tmp_path / "weight.json")
    assert (
        cli(
            "export", tmp_path / "weight.json", "--format", "onnx", "-o", tmp_path / "w.onnx"
        ).exit_code
        == 0
    )
    np.savez(tmp_path / "events.npz", **table)
    alone = "import sys, runpy; sys.modules['peakweight'] = None; runpy.run_path(sys.argv.pop(1))"
    files = (tmp_path / name for name in ("w.onnx", "events.npz", "found.npz"))
    subprocess.run(
        [sys.executable, "-c", alone, ROOT / "examples/apply_onnx.py", *files], check=True
    )
    with np.load(tmp_path / "found.npz") as found:
        assert np.allclose(found["weight"], ours(table), rtol=1e-8, atol=0)
        assert np.array_equal(found["resolution_class"], ours.classes(table))
    session = onnxruntime.InferenceSession(tmp_path / "w.onnx")
    x = (
        table[json.loads(session.get_modelmeta().custom_metadata_map["inputs"])]
        .to_numpy(float)[:9]
        .copy()
    )
    x[:2, -1] = np.nan, np.inf
    w, part = session.run(None, {"x": x, "fold": table.event.to_numpy()[:9]})
    assert np.isnan(w[:2]).all() and (part[:2] == -1).all()
    assert w[2:] == pytest.approx(ours(table[2:9]))


def test_hashed_folds_are_refused_and_a_fold_is_its_expression(tmp_path):
    with pytest.raises(pw.InputError, match=r"weight\.fold"):
        pw.export(frozen(config(), **samples(0, 2000, 0, 2000)).weight, tmp_path / "w.onnx", "onnx")
    weight = frozen(
        config(weight={"variables": X, "alpha": 1, "fold": "event"}), **numbered(0)
    ).weight
    w = weight({"x1": [0.5] * 6, "x2": [2] * 6, "x3": [0.3] * 6, "event": 2**60 + np.arange(6)})
    assert len(set(w)) == 3 and np.array_equal(w[:3], w[3:])


def test_the_coffea_example_gives_the_numbers_of_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nanoaod.example_in(tmp_path, size=20_000, peak=500)
    files = "Run2016H/a.root", "GluGluHToGG/a.root"
    pair = ", ".join(f"Photon_{name}[{k}]" for k in (0, 1) for name in ("pt", "eta", "phi"))
    settings = {
        "mass": {"expression": "mass", "range": [100, 180], "bins": 80, "window": [115, 135]},
        "objects": {
            "Photon": {"selection": ["Photon_cutBased > 0", "Photon_electronVeto"], "at_least": 2}
        },
        "define": {
            "mass": f"pair_mass({pair})",
            "min_id": "min(Photon_mvaID[0], Photon_mvaID[1])",
            "max_eta": "max(abs(Photon_eta[0]), abs(Photon_eta[1]))",
        },
        "data": {"files": files[0]},
        "signal": {"files": files[1], "event_weight": "genWeight", "expected_yield": 500},
        "weight": {"variables": ["min_id", "max_eta"], "fold": "event", "classes": 2},
        "compare": {"cut": False, "categories": [], "optimised": []},
    }
    result = run(settings, unblind=True)
    pw.export(result.weight, "weight.onnx", "onnx")
    script = [sys.executable, ROOT / "examples/coffea_processor.py", "weight.onnx", *files]
    printed = subprocess.check_output(script, text=True).splitlines()[-1]
    ours = result.results["methods"]["continuous"]["observed"]
    expected = [ours[key] for key in ("n_signal", "n_signal_error", "significance")]
    assert list(map(float, re.findall(r"[\d.]+", printed))) == pytest.approx(expected, rel=0.005)


def test_categorised_histograms_give_what_moments_do(tmp_path):
    data, signal = samples(5, 20_000, 200).values()
    axes = (
        hist.axis.StrCategory([], name=n, growth=True) for n in ("moment", "dataset", "variation")
    )
    filled = hist.Hist(*axes, hist.axis.Variable(EDGES, name="m"), storage=hist.storage.Weight())
    fills = [
        ("Data_A", "nominal", data[:5000], 1),
        ("Data_B", "nominal", data[5000:], 1),
        ("ggH", "nominal", signal, 0.01),
    ]
    fills += [
        ("ggH", f"sf{side}", signal, 0.01 * g) for side, g in (("Up", 1.1), ("Down", 1 / 1.1))
    ]
    for name, variation, table, g in fills:
        for power, moment in enumerate(("count", "first", "second")):
            filled.fill(moment, name, variation, table.m, weight=g * table.r ** (0.5 * power))
    with uproot.recreate(tmp_path / "spectra.root") as file:
        file.update({key: filled[{"moment": key}] for key in ("count", "first", "second")})
    options, rate = (
        {"window": WINDOW, "unblind": True},
        {"name": "sf", "type": "normsys", "data": {"hi": 1.1, "lo": 1 / 1.1}},
    )
    moments = (pw.Moments(EDGES).fill(t.m, t.r**0.5) for t in (data, signal))
    expected = pw.fit(
        pw.build_workspace(*moments, expected_yield=200, signal_modifiers=[rate], **options)
    )
    for source in (filled, tmp_path / "spectra.root"):
        found = pw.fit(pw.build_workspace(source, "ggH", **options))
        assert (found.mu, found.mu_error) == pytest.approx(
            (expected.mu, expected.mu_error), rel=1e-3
        )
    with pytest.raises(pw.InputError, match="Did you mean 'ggH'"):
        pw.build_workspace(filled, "ggh1", **options)


@pytest.mark.usefixtures("unrendered")
def test_a_cross_section_with_the_generator_weights_of_higgsdna(tmp_path):
    given = samples(6, 20_000, 150, 6000)
    for k in (0, 1):  # a quarter of the generated weight is in the files
        table = pa.Table.from_pandas(given["signal"][k::2].assign(weight=2.0))
        pyarrow.parquet.write_table(
            table.replace_schema_metadata({"sum_genw_presel": "24000.0"}), tmp_path / f"{k}.parquet"
        )
    signal = {
        "files": [str(tmp_path / "*.parquet")],
        "event_weight": "weight",
        "cross_section": "20 fb",
    }
    settings = config(
        signal=signal, luminosity="30 /fb", search={"masses": [80, 91.2], "toys": 200}
    )
    results = run(settings, data=given["data"], unblind=True).results
    found = results["methods"]["continuous"]["observed"]
    assert results["expected_yield"] == pytest.approx(150)
    assert found["cross_section"]["limit"] == pytest.approx(found["limit"] / 0.25 / 30_000)
    with quietly():
        scan = pw.search(settings, tmp_path / "out", data=given["data"], unblind=True).results
    events = scan["methods"]["continuous"]["observed_limit"]
    assert scan["cross_section"]["observed_limit"] == pytest.approx(np.divide(events, 7500))
    for changes, message in (
        ({"luminosity": 30}, "a unit to both"),
        ({"luminosity": "30 fb"}, "36.3 /fb"),
    ):
        with pytest.raises(pw.InputError, match=message):
            run(settings | changes, data=given["data"])
    with pytest.raises(pw.InputError, match="sum_of_weights: is missing"):
        run(settings | {"signal": {"cross_section": "20 fb"}}, **given)
