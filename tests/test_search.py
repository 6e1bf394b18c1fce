"""Scans over mass, on synthetic samples and on the public dimuon data.

Each mass costs several fits, so a scan here holds only the masses at which its fault would show:
on a peak, on its flanks, and a few far from it. Whole scans are those of the real dimuon data, and
those of benchmarks/search.py.
"""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyhf
import pytest
import yaml
from scipy import stats
from support import (
    PUBLIC,
    ROOT,
    WINDOW,
    cli,
    config,
    dimuon_config,
    events,
    needs_public_data,
    on_disk,
    quietly,
    samples,
)

import peakweight as pw
from peakweight._toys.elsewhere import Trials

OPEN = {key: value for key, value in config()["mass"].items() if key != "window"}


def search(settings, **options):
    with quietly():
        return pw.search(settings, **options).results


def peak(rng, n, mass):
    """A signal that widens and grows more distinct with its mass."""
    table = events(rng, n, True)
    return table.assign(m=rng.normal(mass, 1 + (mass - 80) / 20, n), x1=table.x1 + (mass - 90) / 40)


def test_a_peak_between_two_simulated_masses():
    rng = np.random.default_rng(0)
    data = pd.concat([events(rng, 200_000), peak(rng, 20_000, 88.0)])
    signal = [{"expected_yield": n, "nominal_mass": m} for m, n in ((80, 16_000), (100, 26_000))]
    settings = config(
        mass={**OPEN, "bins": 80},
        signal=signal,
        search={"range": [85, 91], "step": 0.5, "blocks": 1, "toys": 200},
    )
    results = search(
        settings, unblind=True, data=data, signal=[peak(rng, 60_000, m) for m in (80, 100)]
    )
    for method in results["methods"].values():
        assert (method["best"]["mass"], method["best"]["n_signal"]) == (
            88,
            pytest.approx(20_000, rel=0.03),
        )
    assert results["expected_yield"][results["masses"].index(88)] == pytest.approx(20_000)
    low, high = results["blocks"][0]["excluded"]
    assert low < 88 - 3 * 1.4 and high > 88 + 3 * 1.4


def test_a_blind_scan_gives_expected_curves_that_ignore_the_window():
    given, settings = samples(), config(search={"masses": [80, 91, 100]})
    results = search(settings, **given)
    emptied = given["data"][~given["data"].m.between(*WINDOW)]
    assert search(settings, data=emptied, signal=given["signal"]) == results
    assert results["best"] is results["methods"]["continuous"]["observed_limit"] is None
    assert "outside 86 to 97" in results["data_used"]
    assert any("scaled from one mass" in message for message in results["warnings"])


@pytest.mark.parametrize("order", [0, 1])
def test_a_background_that_does_not_fit_is_reported(order):
    settings = config(background={"order": order}, search={"masses": [75, 91], "toys": 200})
    messages = search(settings, unblind=True, **samples(injected=0))["warnings"]
    assert any("the fit is poor" in message for message in messages) == (order == 0)


def test_the_upcrossing_formula_is_the_counted_tail():
    rng, x = np.random.default_rng(1), np.arange(100)
    shapes = stats.norm.pdf(x, x[10:90, None], 2)
    trials = Trials.of(
        shapes / np.linalg.norm(shapes, axis=1, keepdims=True) @ rng.standard_normal((100, 100_000))
    )
    assert np.exp(trials.log_formula(3.5)) == pytest.approx(trials.counted(3.5), rel=0.25)
    assert trials.counted(3.5) > 10 * stats.norm.sf(3.5)


def test_global_p_values_of_background_are_uniform_where_local_ones_are_not():
    """A weight for each of the 20 scans would take CI a minute. benchmarks/search.py has 200."""
    weight = {"method": "expression", "expression": "r", "alpha": 0.5}
    scan = {"range": [75, 105], "step": 3, "blocks": 1, "toys": 400, "categories": 2}
    best = [
        search(
            config(mass=OPEN, weight=own, search=scan), unblind=True, **samples(seed, 8000, 0, 1500)
        )["best"]
        for seed, own in enumerate([weight] * 6 + [{"method": "none"}] * 14)
    ]
    assert stats.kstest([b["global_p_value"] for b in best], "uniform").pvalue > 0.01
    assert (
        stats.kstest([stats.norm.sf(b["local_significance"]) for b in best], "uniform").pvalue
        < 1e-4
    )


@pytest.mark.usefixtures("unrendered")
def test_stock_pyhf_applies_a_patch_and_finds_the_scans_cls(tmp_path):
    path = on_disk(tmp_path, samples(injected=0), search={"masses": [80, 91.5, 100], "toys": 200})
    path.write_text(path.read_text().replace("expected_yield: 150", "expected_yield: 50"))
    assert cli("search", path, "--out", tmp_path, "--unblind").exit_code == 0
    results = json.loads((tmp_path / "search.json").read_text())
    stock = "import sys; sys.modules['peakweight'] = None; from pyhf.cli import cli; cli()"
    apply = [
        "patchset",
        "apply",
        "background_only.json",
        "patchset.json",
        "--name",
        results["patches"][2],
    ]
    spec = subprocess.check_output([sys.executable, "-c", stock, *apply], cwd=tmp_path / "hepdata")
    model = (workspace := pyhf.Workspace(json.loads(spec))).model()
    expected = results["methods"]["continuous"]["cls"][2]
    assert pyhf.infer.hypotest(1.0, workspace.data(model), model) == pytest.approx(
        expected, rel=0.03
    )
    assert "σ global" in (tmp_path / "report.html").read_text()


@needs_public_data
def test_the_real_dimuon_scan_finds_the_psi2s():
    settings = dimuon_config()
    settings["search"] |= {"blocks": 3, "step": 0.04}
    results = search(settings, unblind=True)
    best = results["best"]
    assert [peak["mass"] for peak in results["peaks"]] == pytest.approx([3.686], abs=0.02)
    assert best["mass"] == pytest.approx(3.686, abs=0.025)
    assert best["global_significance"] > 10


@needs_public_data
def test_the_same_sign_scan_finds_nothing():
    settings = dimuon_config(same_sign=True)
    settings["search"] |= {"blocks": 3, "step": 0.04}
    methods = search(settings, unblind=True)["methods"]
    assert max(method["best"]["global_significance"] for method in methods.values()) < 3


GIVEN = {"method": "expression", "expression": "r", "alpha": 0.5}
SCAN = {"range": [74, 106], "step": 1, "blocks": 2, "toys": 1000, "categories": 2}


def with_peaks(seed, *peaks, background=40_000):
    rng = np.random.default_rng(seed)
    parts = [events(rng, n, True).assign(m=rng.normal(m, 1.5 * m / 91.2, n)) for n, m in peaks]
    return {
        "data": pd.concat([events(rng, background), *parts]),
        "signal": events(rng, 20_000, True),
    }


def failed(results):
    return [name for name, check in results["checks"].items() if check["passed"] is False]


def test_a_large_peak_and_a_ten_times_smaller_one_are_found_and_no_third():
    masses = [74, 79, 82, 83, 88, 92, 97, 98, 103, 106]
    settings = config(
        mass=OPEN,
        weight={"variables": ["x1", "x2", "x3"]},
        search=SCAN | {"masses": masses},
        compare={"optimised": [2]},
    )
    results = search(settings, unblind=True, **with_peaks(1, (3500, 82.4), (350, 97.7)))
    assert [peak["mass"] for peak in results["peaks"]] == pytest.approx([82.4, 97.7], abs=0.7)
    assert list(results["methods"]) == ["unweighted", "categories_2", "optimised_2", "continuous"]
    small = results["peaks"][1]
    assert abs(small["n_signal"] - 350) < 3 * small["n_signal_error"]
    assert (
        small["global_significance"]
        < small["calibrated_significance"]
        < 1.05 * small["local_significance"]
    )
    z = dict(
        zip(results["masses"], results["methods"]["continuous"]["local_significance"], strict=True)
    )
    assert max(abs(z[mass]) for mass in (74, 88, 92, 103, 106)) < 3.5
    assert failed(results) == []
    # The large peak is out of the other block's training, or its weight would be far weaker.
    blind = search(settings | {"search": SCAN | {"step": 31}}, **with_peaks(1))
    assert gain(results, -2) > 0.9 * gain(blind, -1)


def gain(results, k):
    z = {name: own["expected_significance"][k] for name, own in results["methods"].items()}
    return z["continuous"] / z["unweighted"]


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.usefixtures("unrendered")
def test_a_shoulder_fails_a_check_and_is_no_peak(width, tmp_path):
    given, rng = with_peaks(2, background=100_000), np.random.default_rng(3)
    data = given["data"]
    given["data"] = data[rng.random(len(data)) < 1 - 0.25 * stats.norm.cdf(data.m, 90, width)]
    scan = SCAN | {"range": [84, 96], "step": 1.5, "blocks": 1}
    settings = config(mass=OPEN, weight=GIVEN, search=scan, background={"order": 2})
    results = search(settings, unblind=True, out=tmp_path, **given)
    assert results["best"]["global_significance"] > 3 and results["peaks"] == []
    assert (
        results["best"]["mass"] in results["checks"][failed(results)[0]]["details"]["failed_masses"]
    )
    assert "FAILED" in (tmp_path / "report.html").read_text()
    assert failed(search(settings, **given))


def test_a_carved_peak_is_not_claimed_and_shows_while_blind():
    weight = {
        "method": "expression",
        "expression": "sqrt(r) * (1 + 0.15 * exp(-(m - 80)**2 / 3.5))",
    }
    scan = SCAN | {"masses": [76, 79, 80, 81, 84, 91, 100]}
    settings, given = config(weight=weight, search=scan), with_peaks(4, background=100_000)
    for unblind in (True, False):
        results = search(settings, unblind=unblind, **given)
        assert 80 in results["checks"]["sculpting"]["details"]["failed_masses"]
        assert results["peaks"] == []
    assert results["checks"]["sculpting"]["details"]["values"][results["masses"].index(91)] is None


def test_a_real_excess_is_not_taken_for_sculpting_and_is_drawn():
    settings = config(mass=OPEN, weight=GIVEN, search=SCAN | {"masses": [76, 82, 90, 100]})
    with quietly():
        result = pw.search(settings, unblind=True, **with_peaks(3, (400, 82)))
    assert failed(result.results) == []
    assert {"mass_independence", "largest_event", "agreement"} <= set(result.results["checks"])
    (peak,), (axes,) = result.results["peaks"], pw.plot.scan_spectrum(result).axes
    assert [text.get_text() for text in axes.texts] == [f"{peak['mass']:.5g}"]
    whole, background = (patch.get_data().values for patch in axes.patches)
    assert (whole - background).sum() == pytest.approx(400, abs=3 * 90)


def test_a_peak_found_in_the_window_is_no_sculpting_at_other_masses():
    settings = config(weight=GIVEN, search=SCAN | {"masses": [78, 84, 91.2, 99, 104]})
    results = search(settings, unblind=True, **with_peaks(3, (4000, 91.2)))
    assert len(results["peaks"]) == 1 and results["checks"]["sculpting"]["passed"]


def test_a_large_peak_with_a_wrong_kappa_is_claimed_and_fails_its_checks():
    """Its inputs are more signal-like than simulated, so the weighted yield is 12% too high."""
    given = with_peaks(3, (20_000, 82), background=100_000)
    given["data"].iloc[-20_000:, given["data"].columns.get_loc("r")] *= 1.2
    settings = config(mass=OPEN, weight=GIVEN, search=SCAN | {"masses": [82, 100]})
    results = search(settings, unblind=True, **given)
    assert len(results["peaks"]) == 1 and {"sculpting", "agreement"} <= set(failed(results))


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("mass", [OPEN, config()["mass"]], ids=["open", "window"])
def test_a_scan_whose_function_misfits_stops_looking(mass, tmp_path, monkeypatch):
    given = with_peaks(0, background=60_000)
    data, rng = given["data"], np.random.default_rng(1)
    given["data"] = data[rng.random(len(data)) < stats.norm.cdf(data.m, 78, 4)]
    monkeypatch.delattr("peakweight._jobs.search.scanner.Scanner.with_peaks")
    settings = config(mass=mass, weight=GIVEN, search=SCAN | {"step": 6})
    results = search(settings, unblind=True, out=tmp_path, **given)
    assert results["peaks"] == [] and "background_fit" in failed(results)
    assert any("function misfits" in text for text in results["warnings"])
    assert None not in results["methods"]["continuous"]["observed_limit"]


def test_a_wide_peak_is_found_at_its_width_and_each_width_has_a_limit(tmp_path):
    given, rng = with_peaks(5), np.random.default_rng(6)
    wide = events(rng, 1500, True).assign(
        m=lambda e: e.m + stats.cauchy.rvs(0, 0.06 * 91.2 / 2, 1500, random_state=rng)
    )
    given["data"] = pd.concat([given["data"], wide])
    scan = SCAN | {"range": [83.2, 99.3], "step": 2, "widths": [0, 0.06]}
    with quietly():
        result = pw.search(
            config(mass=OPEN, weight=GIVEN, search=scan), tmp_path, unblind=True, **given
        )
    (found,), widths = result.results["peaks"], result.results["widths"]
    assert (found["width"], found["mass"]) == (0.06, pytest.approx(91.2, abs=1))
    assert abs(found["n_signal"] - wide.m.between(70, 110).sum()) < 3 * found["n_signal_error"]
    narrow, broad = (own["methods"]["continuous"]["expected_limit"][0][2] for own in widths)
    assert broad > 1.5 * narrow
    assert pyhf.PatchSet(result.patchset)[(91.2, 0.06)].name == "mass_91p2_width_0p06"
    alone = search(
        config(mass=OPEN, weight=GIVEN, search=scan | {"widths": 0.06}), unblind=True, **given
    )
    assert found["upcrossings"] > 1.5 * alone["best"]["upcrossings"]


def test_a_sliding_range_follows_what_no_one_function_does():
    rng = np.random.default_rng(7)
    smooth = np.exp(rng.uniform(np.log(20), np.log(200), 400_000))
    smooth = smooth[rng.random(len(smooth)) < 0.6 + 0.4 * np.sin(5 * np.log(smooth))]
    data = {"m": np.r_[smooth, rng.normal(60, 0.6, 700), rng.normal(120, 1.2, 3000)]}
    settings = {
        "mass": {"expression": "m", "range": [20, 200], "bins": 300, "spacing": "log"},
        "signal": {"expected_yield": 300, "peak": {"mass": 100, "width": 1}},
        "background": {
            "order": 3,
            "components": [{"name": "known", "peak": {"mass": 120, "width": 1.2}}],
        },
        "search": {"masses": [30, 59.7, 60.3, 110, 130, 160], "toys": 500},
    }
    assert search(settings, unblind=True, data=data)["peaks"] == []
    settings["search"]["fit_range"] = 15
    results = search(settings, unblind=True, data=data)
    assert [peak["mass"] for peak in results["peaks"]] == pytest.approx([60], abs=0.3)
    assert failed(results) == [] and list(results["methods"]) == ["unweighted"]


def test_channels_and_an_envelope_find_one_peak_together():
    given = with_peaks(8, (500, 85), background=20_000)
    halves = {"low": {"selection": "x1 < 0.3"}, "high": {"selection": "x1 >= 0.3"}}
    scan = {"masses": [85, 100], "blocks": 1, "toys": 200, "categories": 2}
    settings = config(
        mass=OPEN, weight=GIVEN, search=scan, channels=halves, background={"family": "envelope"}
    )
    results = search(settings, unblind=True, **given)
    assert [peak["mass"] for peak in results["peaks"]] == pytest.approx([85], abs=0.7)
    assert set(results["channels"]["low"]["checks"]) == set(results["checks"])


@needs_public_data
def test_the_real_dimuons_give_only_known_resonances():
    settings = yaml.safe_load((ROOT / "examples/dimuon_scan/config.yaml").read_text())
    settings["data"]["files"] = [str(PUBLIC / "cms_dimuon_2010.csv")]
    masses = np.geomspace(2.5, 12, 130)  # under half of its own
    settings["search"]["masses"] = masses[
        (abs(masses - 3.4) < 0.6) | (abs(masses - 10) < 1)
    ].tolist()
    results = search(settings, unblind=True)
    found = np.array([peak["mass"] for peak in results["peaks"]])
    near = np.abs(found[:, None] / [3.0969, 3.6861, 9.4603, 10.0233, 10.3552] - 1) < 0.01
    assert near.any(axis=1).all() and near.any(axis=0)[:3].all()
    # The Upsilon(3S) is claimed, or else named as an excess that a wider neighbour takes up.
    assert near[:, 4].any() or any("the excess at 10.3" in text for text in results["warnings"])
