import re

import numpy as np
import pandas as pd
import pytest
from support import (
    WINDOW,
    cli,
    config,
    dimuon_config,
    events,
    needs_public_data,
    on_disk,
    run,
    samples,
)

import peakweight as pw
from peakweight._report import outputs

COMPARE = {"cut": True, "categories": [3]}


@pytest.fixture(scope="module")
def given():
    return samples()


@pytest.fixture(scope="module")
def blind(given):
    return run(config(compare=COMPARE), **given)


@pytest.fixture(scope="module")
def unblinded(given):
    return run(config(compare=COMPARE), unblind=True, **given)


def everything(result):
    """But the record of the config and the files."""
    results = {
        key: value for key, value in result.results.items() if key not in ("config", "files")
    }
    spectra = {
        m: {c: s.data.values().tolist() for c, s in cs.items()} for m, cs in result.spectra.items()
    }
    return results, result.weight.to_dict(), result.workspaces, spectra, result.cutflows


def test_the_window_changes_no_blind_result(given, blind):
    data = given["data"]
    extra = events(np.random.default_rng(9), 900, True).query("87 < m < 96").assign(x2=np.nan)
    changed = pd.concat([data[~data.m.between(*WINDOW)], extra])
    assert everything(
        run(config(compare=COMPARE), data=changed, signal=given["signal"])
    ) == everything(blind)
    assert blind.results["methods"]["continuous"]["observed"] is None
    assert pw.fit(blind.workspaces["continuous"]).n_signal == pytest.approx(150, rel=1e-3)


def test_unblinding_changes_no_choice(blind, unblinded):
    assert unblinded.weight.to_dict() == blind.weight.to_dict()
    for name, method in blind.results["methods"].items():
        before, after = dict(method), {**unblinded.results["methods"][name], "observed": None}
        assert before.pop("checks", {}).items() <= after.pop("checks", {}).items()
        assert after == before
    assert blind.results["checks"].items() < unblinded.results["checks"].items()


def test_shuffled_and_split_files_change_nothing(tmp_path, given, unblinded):
    files = {}
    for name, table in given.items():
        shuffled = table.sample(frac=1, random_state=2)
        for k in range(3):
            shuffled[k::3].to_parquet(tmp_path / f"{name}{k}.parquet")
        files[name] = {"files": [tmp_path / f"{name}*.parquet"]}
    settings = config(
        compare=COMPARE, data=files["data"], signal={**files["signal"], "expected_yield": 150}
    )
    assert everything(run(settings, unblind=True)) == everything(unblinded)


def test_the_spectrum_is_the_frozen_weight_applied_to_the_events(tmp_path, given, unblinded):
    unblinded.weight.save(tmp_path / "weight.json")
    weight, (data, signal) = pw.Weight.load(tmp_path / "weight.json"), given.values()
    w, shown = weight(data), unblinded.spectra["continuous"]["continuous"].data
    assert shown.values() == pytest.approx(np.histogram(data.m, shown.axes[0].edges, weights=w)[0])
    assert shown.variances() == pytest.approx(
        np.histogram(data.m, shown.axes[0].edges, weights=w**2)[0]
    )
    side, kappa = w[~data.m.between(*WINDOW)], weight(signal).mean()
    figures = [unblinded.results["weight"][key] for key in ("kappa_s", "n_eff_fraction", "r_z")]
    assert side.mean() == pytest.approx(1)
    assert figures == pytest.approx(
        [kappa, 1 / np.mean(side**2), kappa / np.sqrt(np.mean(side**2))]
    )


def test_every_method_finds_the_signal_and_stores_a_sound_workspace(unblinded):
    for name, method in unblinded.results["methods"].items():
        observed = method["observed"]
        assert abs(observed["n_signal"] - 150) < 3 * observed["n_signal_error"]
        assert pw.fit(dict(unblinded.workspaces[name])).n_signal == pytest.approx(
            observed["n_signal"], rel=1e-3
        )
    assert "continuous" in repr(unblinded)
    assert "<table>" in unblinded._repr_html_()


def test_systematics_reach_every_method(tmp_path, given, blind):
    given["signal"].assign(x1=given["signal"].x1 + 0.1).to_csv(tmp_path / "other.csv")
    systematics = [
        {"name": "lumi", "type": "normalisation", "size": 0.05},
        {"name": "id", "type": "kappa", "size": 0.1},
        {"name": "scale", "type": "mass_scale", "size": 0.003},
        {"name": "resolution", "type": "mass_resolution", "size": 0.1},
        {"name": "reweight", "type": "event_weight", "up": "exp(0.1 * x1)"},
        {"name": "shift", "type": "variable", "up": {"x1": "x1 + 0.1"}, "down": {"x1": "x1 - 0.1"}},
        {"name": "generator", "type": "sample", "up": [tmp_path / "other.csv"]},
        {"name": "noise", "type": "mc_stat"},
    ]
    result = run(config(compare=COMPARE, systematics=systematics), **given)
    impact = {name: p["prefit_up"] for name, p in result.results["ranking"].items()}
    assert (impact["lumi"], impact["kappa_S"]) == pytest.approx(
        (np.expm1(-0.05), np.expm1(-0.1)), rel=0.03
    )
    # A unit Gaussian reweighted by exp(0.1 x) is the same Gaussian moved by 0.1.
    assert [impact["reweight"], impact["generator"]] == pytest.approx(
        [impact["shift"]] * 2, rel=0.15
    )
    assert impact["shift"] < -0.02 < 0.02 < impact["resolution"]
    assert 0 < abs(impact["noise"]) < 0.01
    for name, method in result.results["methods"].items():
        figures, bare = method["expected"], blind.results["methods"][name]["expected"]
        assert figures["n_signal_error_stat"] == pytest.approx(
            bare["n_signal_error_stat"], rel=0.01
        )
        assert figures["n_signal_error_syst"] > 150 * (0.05 if name == "unweighted" else 0.11)
    model = result.workspaces["continuous"].model()
    names = model.config.par_names
    with_signal, without = (np.array(model.config.suggested_init()) for _ in range(2))
    with_signal[names.index("scale")], without[names.index("mu")] = 1.0, 0.0
    for moment in (model.expected_actualdata, model.variance):
        moved = np.average(np.arange(70.5, 110), weights=moment(with_signal) - moment(without))
        assert moved == pytest.approx(91.2 * 1.003, abs=0.08)


def test_several_signal_samples_keep_their_own_normalisation(given):
    other = events(np.random.default_rng(3), 500, True, peak=94)
    settings = config(signal=[{"expected_yield": 100}, {"expected_yield": 300}])
    result = run(settings, data=given["data"], signal=[given["signal"], other])
    template = result.spectra["unweighted"]["unweighted"].signal_t1
    assert template.values().sum() == pytest.approx(400)
    assert np.average(template.axes[0].centers, weights=template.values()) == pytest.approx(
        93.3, abs=0.15
    )


def test_strata_and_the_gaussian_likelihood_agree_with_the_default(given, unblinded):
    settings = config(compare=COMPARE, likelihood="gaussian", background={"order": 1, "strata": 16})
    result = run(settings, unblind=True, **given)
    assert any("biased" in message for message in result.results["warnings"])
    for name, method in result.results["methods"].items():
        default = unblinded.results["methods"][name]["observed"]
        assert (
            abs(method["observed"]["n_signal"] - default["n_signal"])
            < 0.4 * default["n_signal_error"]
        )


def test_outputs_keep_text_as_text_and_survive_a_failure(tmp_path, monkeypatch, request):
    label = "<script>alert(1)</script> $\\oops{$"
    path, out = (
        on_disk(tmp_path, labels={"x1": label}, title=label, compare=COMPARE),
        tmp_path / "out",
    )
    assert cli("run", path, "--out", out).exit_code == 0
    page = (out / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;alert(1)&lt;/script&gt; $" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert (out / "workspaces" / "categories_3.histfactory.json").exists()
    (out / "figures" / "mine.txt").write_text("kept")

    def contents():
        return {p: p.read_bytes() for p in out.rglob("*") if p.is_file()}

    def interrupt(*_):
        raise KeyboardInterrupt

    request.getfixturevalue("unrendered")
    before, path = contents(), on_disk(tmp_path, seed=5)
    monkeypatch.setattr(outputs, "_write_page", interrupt)
    assert cli("run", path, "--out", out, "--unblind").exit_code != 0
    assert contents() == before
    monkeypatch.setattr(outputs, "_write_page", lambda *_: None)
    assert cli("run", path, "--out", out).exit_code == 0
    assert not (out / "workspaces" / "cut.json").exists()
    assert (out / "figures" / "mine.txt").read_text() == "kept"


MASS = config()["mass"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"files": ["dta.csv"]}}, "dta.csv. Did you mean 'data.csv'"),
        ({"data": {"files": ["data.csv", "d*.csv"]}}, "data.csv is listed twice"),
        ({"weight": {"variables": ["x11"]}}, "no column 'x11'. Did you mean 'x1'"),
        ({"backgruond": {}}, "backgruond: unknown key. Did you mean 'background'"),
        ({"signal": {"files": ["signal.csv"]}}, "signal.expected_yield: is missing"),
        ({"weight": {"method": "expression", "expression": "x1"}}, "'x1' is negative"),
        (
            {"weight": {"method": "expression", "expression": "1 / (x1 > 0)"}},
            "expression '1 / (x1 > 0)' in",
        ),
        ({"weight": {"variables": ["m"]}}, "holds the mass"),
        ({"mass": {**MASS, "window": [60, 80]}}, "window [60.0, 80.0]"),
        ({"mass": {**MASS, "bins": 10**9}}, "mass.bins"),
        ({"mass": {**MASS, "expression": "1000 * m"}}, "data in MeV"),
        ({"selection": "x2 < 0"}, "selection is empty: no events pass 'x2 < 0'"),
        ({"selection": "x1 > 1 & x2 < 2"}, "bind tighter"),
        ({"define": {"x1": "x2", "x2": "x1"}}, "circle"),
        ({"compare": {"categories": [1000]}}, "compare.categories[0]"),
        ({"data": {"files": ["data.csv"], "event_weight": "r"}}, "only simulation"),
        ({"systematics": [{"name": "a", "type": "variable", "up": {"y": "1"}}]}, "varies 'y'"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(tmp_path, change, message):
    result = cli("run", on_disk(tmp_path, **change), "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


@needs_public_data
def test_the_psi2s_in_real_data():
    result = run(dimuon_config(), unblind=True)
    unweighted, weighted = (
        result.results["methods"][name]["observed"] for name in ("unweighted", "continuous")
    )
    keys = ("n_signal", "n_signal_error", "significance")
    assert [unweighted[key] for key in keys] == pytest.approx([345, 36, 10.4], rel=0.01)
    assert [weighted[key] for key in keys] == pytest.approx([355, 28, 15], rel=0.05)
    plain = pw.significance(pw.to_histfactory(result.workspaces["continuous"]))
    assert plain.observed_significance == pytest.approx(weighted["significance"], rel=0.005)


@needs_public_data
def test_same_sign_pairs_have_no_peak():
    methods = run(dimuon_config(same_sign=True), unblind=True).results["methods"]
    assert max(method["observed"]["significance"] for method in methods.values()) < 2.5
