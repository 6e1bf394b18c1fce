"""Several channels in one analysis. The events are synthetic unless a test says otherwise."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pyhf
import pytest
import yaml
from support import PUBLIC, WINDOW, cli, config, needs_public_data, on_disk, quietly, run, samples

import peakweight as pw
from peakweight._config.load import load_config
from peakweight._events import skim

# Sorted by name, the second comes first, as it does in pyhf's order of bins.
CHANNELS = {
    "late": {"selection": "era == 0"},
    "early": {
        "selection": "era == 1",
        "mass": {"bins": 20, "window": [86, 98]},
        "signal": {"expected_yield": 100},
        "weight": {"variables": ["x1", "x2"]},
    },
}
LUMI = {"name": "lumi", "type": "normalisation", "size": 0.1}


def two_eras(early=100, late=150, background=20_000):
    parts = [samples(1, background, late, 10_000), samples(2, background // 2, early, 10_000)]
    return {
        name: pd.concat([part[name].assign(era=k) for k, part in enumerate(parts)])
        for name in parts[0]
    }


GIVEN = two_eras()
SETTINGS = config(channels=CHANNELS, compare={"cut": False, "categories": [3]})


@pytest.fixture(scope="module")
def both():
    return run(SETTINGS, unblind=True, **GIVEN)


def test_a_channel_is_laid_over_the_top_level():
    top = config(
        selection={"quality": "x1 > 0"},
        systematics=[LUMI, {**LUMI, "name": "pdf"}],
        signal=[{"nominal_mass": m, "selection": "x2 > 1"} for m in (80, 90)],
    )
    entry = {
        "selection": {"quality": "x3 > 0"},
        "mass": {"bins": 10},
        "weight": {"variables": ["x2"]},
        "signal": {"expected_yield": 3, "selection": "x2 < 9"},
        "systematics": [{**LUMI, "size": 0.2}],
    }
    found = load_config({**top, "channels": {2017: entry}}).channels["2017"]
    assert list(found.selection.values()) == ["x1 > 0", "x3 > 0"]
    assert (found.mass.bins, found.mass.range, found.weight.variables) == (10, (70, 110), ["x2"])
    assert [(s.expected_yield, len(s.selection)) for s in found.signal] == [(3, 2), (3, 2)]
    assert {s.name: s.size for s in found.systematics} == {"lumi": 0.2, "pdf": 0.1}


def test_independent_channels_add_in_quadrature(both):
    results = both.results
    assert results["expected_yield"] == 250
    for name, method in results["methods"].items():
        alone = [own["methods"][name]["expected"] for own in results["channels"].values()]
        assert method["expected"]["n_signal"] == pytest.approx(250, rel=1e-3)
        assert method["expected"]["significance"] == pytest.approx(
            np.hypot(*(own["significance"] for own in alone)), rel=0.002
        )
    assert results["checks"]["channel_compatibility"]["passed"]


def test_a_channel_alone_is_the_analysis_of_its_own_events(both):
    tables = {name: table[table.era == 0] for name, table in GIVEN.items()}
    alone = run({**SETTINGS, "channels": None}, unblind=True, **tables)
    assert "channels" not in alone.results
    assert both.channels["late"].weight.to_dict() == alone.weight.to_dict()
    for name, method in alone.results["methods"].items():
        own = both.results["channels"]["late"]["methods"][name]["observed"]
        for key in ("n_signal", "n_signal_error", "significance", "limit"):
            assert own[key] == pytest.approx(method["observed"][key], rel=2e-3)
    with pytest.raises(pw.InputError, match=r"result\.channels"):
        pw.plot.closure(both)


def test_three_times_the_signal_in_one_channel_fails_the_compatibility():
    results = run(config(channels=CHANNELS), unblind=True, **two_eras(late=450)).results
    check = results["checks"]["channel_compatibility"]
    # With nothing shared but mu, the test is the difference of two independent estimates.
    (a, da), (b, db) = (
        np.divide([fit["n_signal"], fit["n_signal_error"]], own["expected_yield"])
        for own in results["channels"].values()
        for fit in [own["methods"]["continuous"]["observed"]]
    )
    assert check["passed"] is False
    assert list(check["details"]["mu"].values()) == pytest.approx([a, b], rel=0.02)
    assert check["details"]["chi_squared"] == pytest.approx((a - b) ** 2 / (da**2 + db**2), rel=0.3)


def test_a_systematic_is_shared_by_its_name_and_kappa_is_not():
    own = {"name": "id", "type": "kappa", "size": 0.2}
    channels = {name: {**entry, "systematics": [own]} for name, entry in CHANNELS.items()}
    ranking = run(config(channels=channels, systematics=[LUMI]), **GIVEN).results["ranking"]
    named = {name for name in ranking if not name.startswith("background_")}
    assert named == {"lumi", "id", "kappa_S_early", "kappa_S_late"}
    # Two parameters would each move mu by a part of this.
    assert [ranking[name]["prefit_up"] for name in ("lumi", "id")] == pytest.approx(
        np.expm1([-0.1, -0.2]), rel=0.02
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"selection": "era == 5"}, "channel 'odd': data: the selection is empty"),
        ({"mass": {"binz": 5}}, r"channels.odd.mass.binz: unknown key. Did you mean 'bins'"),
        ({"selection": "era < 1 && x1 > 2"}, r"channels 'late' and 'odd' share \d+ events"),
        ({"selection": "year == 1"}, "channel 'odd': has no column 'year'"),
        ({"compare": {"cut": True}}, "channels.odd.compare: all channels share it"),
        ({"systematics": [{**LUMI, "name": "kappa_S_late"}]}, "channels.odd.*already in use"),
    ],
)
def test_a_fault_names_its_channel(entry, message):
    with pytest.raises(pw.InputError, match=message):
        run(config(channels={"late": CHANNELS["late"], "odd": entry}), **GIVEN)


@pytest.mark.parametrize("digits", [1, 12])
def test_copies_in_another_table_are_reported_and_rounding_is_not(digits):
    one, other = (samples(seed, 3000, 0, 3000)["data"].round({"m": digits}) for seed in (1, 2))

    def said(second):
        tables = {"data": {"a": one, "b": second}, "signal": GIVEN["signal"]}
        with quietly():
            result = pw.toys(config(channels={"a": None, "b": None}), 10, **tables)
        return any("'a' and 'b' seem to share" in m for m in result.results["warnings"])

    assert not said(other)
    assert said(pd.concat([other, one[:300]]))


def test_one_channels_window_changes_nothing_in_a_blind_run():
    data = GIVEN["data"]
    thinned = data[~(data.m.between(*WINDOW) & (data.era == 1))]
    found = [
        run(config(channels=CHANNELS), data=d, signal=GIVEN["signal"]) for d in (data, thinned)
    ]
    assert (found[0].results, found[0].cutflows) == (found[1].results, found[1].cutflows)


@pytest.mark.usefixtures("unrendered")
def test_a_shared_file_is_read_once_and_the_report_has_every_channel(tmp_path, monkeypatch):
    opened, open_reader = [], skim.open_reader
    monkeypatch.setattr(skim, "open_reader", lambda *a: opened.append(a[0]) or open_reader(*a))
    channels = {**CHANNELS, "late": {**CHANNELS["late"], "data": {"files": "./data.csv"}}}
    path, out = on_disk(tmp_path, two_eras(background=4000), channels=channels), tmp_path / "out"
    assert "channel by channel" in cli("run", path, "--out", out, "--unblind").stdout
    page = (out / "report.html").read_text()
    assert page.index("The combination") < page.index("Channel early") < page.index("Channel late")
    assert pw.Weight.load(out / "channels/early/weight.json").to_dict()["inputs"] == ["x1", "x2"]
    assert len(opened) == 2
    path.write_text(path.read_text().replace("era == 1", "era > 0"))
    with quietly():
        pw.toys(path, 10)
        pw.toys(path, 10)
    assert len(opened) == 4, "only the changed channel reads again, and then from the cache"


def test_toys_of_channels_have_the_combinations_error(both):
    with quietly():
        toys = pw.toys(SETTINGS, 2000, **GIVEN).results
    assert toys["injected"] == 250
    for name, figures in toys["methods"].items():
        assert abs(figures["bias"]) < 4 * figures["bias_error"]
        error = both.results["methods"][name]["expected"]["n_signal_error"]
        assert figures["rms"] == pytest.approx(error, rel=4 / np.sqrt(2 * 2000))


def test_a_search_combines_channels_and_publishes_them(tmp_path):
    scan = {"masses": [78, 91, 102], "blocks": 1, "toys": 2000, "categories": 2}
    with quietly():
        found = pw.search(config(channels=CHANNELS, search=scan), tmp_path, unblind=True, **GIVEN)
    results = found.results
    for name, curves in results["methods"].items():
        alone = [own["methods"][name] for own in results["channels"].values()]
        assert curves["expected_significance"] == pytest.approx(
            np.hypot(*(own["expected_significance"] for own in alone)), rel=0.002
        )
        # Three masses this far apart are independent trials: an upcrossing is 2 p (1 - p).
        assert curves["best"]["upcrossings"] == pytest.approx(2 * 0.159 * 0.841, abs=0.05)
    assert results["best"]["mass"] == 91
    patched = pyhf.PatchSet(found.patchset).apply(pyhf.Workspace(found.background_only), "mass_91")
    assert pw.fit(patched).n_signal == pytest.approx(results["best"]["n_signal"], rel=0.01)


@needs_public_data
@pytest.mark.usefixtures("unrendered")
def test_the_real_four_lepton_channels_in_stock_cabinetry(tmp_path):
    settings = yaml.safe_load((PUBLIC.parent / "analyses/higgs_4l.yaml").read_text())
    for sample in ("data", "signal"):
        settings[sample]["files"] = [PUBLIC / name for name in settings[sample]["files"]]
    simulated = pd.read_csv(settings["signal"]["files"][0]).query("100 <= Higgs_mass < 180")
    yields = simulated.groupby("muons").Weight.sum()
    settings["channels"] = {
        name: {"selection": f"muons == {n}", "signal": {"expected_yield": float(yields[n])}}
        for name, n in {"4e": 0, "4mu": 4, "2e2mu": 2}.items()
    }
    settings["mass"]["bins"] = [100, 109, 118, 130, 145, 160, 180]
    settings["weight"] |= {"quantiles": 2, "alpha": 0.5, "folds": 2}
    result = run({**settings, "compare": {"cut": False, "categories": []}}, unblind=True)
    result.workspaces["continuous"].save(tmp_path / "native.json")
    ours = json.loads(cli("fit", tmp_path / "native.json", "--json").stdout)
    assert abs(ours["n_signal"] - 7.5) < ours["n_signal_error"]
    cli("export", tmp_path / "native.json", "-o", tmp_path / "plain.json")
    script = (
        "import sys; sys.modules['peakweight'] = None; import cabinetry.cli as c; c.cabinetry()"
    )
    command = [sys.executable, "-c", script, "fit", tmp_path / "plain.json"]
    log = subprocess.run(command, capture_output=True, text=True).stderr
    stock = re.search(r"mu +=\s+(\S+) \+/- (\S+)", log).groups()
    assert list(map(float, stock)) == pytest.approx([ours["mu"], ours["mu_error"]], rel=0.02)
