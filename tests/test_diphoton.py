import copy
import json
import math

import numpy as np
import pytest
import uproot
from nanoaod import CERTIFIED, EXAMPLE, example_in
from support import PUBLIC, cli, needs_public_data, quietly

from peakweight._config.load import load_config
from peakweight._events.certified import is_certified, read_certified
from peakweight._events.collector import Request
from peakweight._events.samples import load_samples
from peakweight._parallel import Pool

FIELDS = ("pt", "eta", "phi", "mvaID", "electronVeto", "cutBased")


def event_loop(events, triggers, certified=None, loose=False):
    """The paper's selection, one event at a time: mass, u, v and the region of each that passes."""
    for event in events:
        spans = (certified or {}).get(str(event["run"]), [])
        if certified and not any(a <= event["luminosityBlock"] <= b for a, b in spans):
            continue
        if not any(event.get(path) for path in triggers):
            continue
        photons = [
            p
            for p in event["Photon"]
            if p["pt"] > (10 if loose else 20)
            and abs(p["eta"]) < 2.5
            and not 1.4442 <= abs(p["eta"]) <= 1.566
            and (loose or (p["electronVeto"] and p["cutBased"] >= 1))
        ]
        if len(photons) < 2:
            continue
        a, b = sorted(photons, key=lambda p: -p["pt"])[:2]
        m = math.sqrt(
            2 * a["pt"] * b["pt"] * (math.cosh(a["eta"] - b["eta"]) - math.cos(a["phi"] - b["phi"]))
        )
        if a["pt"] / m > 1 / 3 and b["pt"] / m > 1 / 4 and (loose or 100 <= m < 180):
            yield (
                m,
                min(a["mvaID"], b["mvaID"]),
                a["pt"] / m,
                max(abs(a["eta"]), abs(b["eta"])) >= 1.4442,
            )


def selected(settings, folder):
    settings = load_config(settings).shared
    with quietly():
        found = load_samples([Request("data", settings, settings.data)], folder, Pool())[0].events
    return np.array(sorted(zip(found.mass, *found.x, strict=True)))


@needs_public_data
@pytest.mark.parametrize("name", ["nanoaod_2015_ttree.root", "nanoaod_2015_rntuple.root"])
def test_the_selection_is_the_event_loop_on_real_files(name):
    with uproot.open(PUBLIC / name) as file:
        tree = file["Events"]
        paths = [
            key
            for key in tree.keys()  # noqa: SIM118 (iterating gives branches)
            if key.startswith(("HLT_Photon2", "HLT_PFJet40", "HLT_ZeroBias"))
        ]
        rows = tree.arrays(["run", *paths, *(f"Photon_{field}" for field in FIELDS)]).tolist()
    for row in rows:
        columns = (row[f"Photon_{field}"] for field in FIELDS)
        row["Photon"] = [
            dict(zip(FIELDS, values, strict=True)) for values in zip(*columns, strict=True)
        ]
    settings = copy.deepcopy(EXAMPLE)
    settings["triggers"] += paths
    photons = settings["objects"]["Photon"]
    photons["selection"] = ["Photon_pt > 10", photons["selection"][1]]
    settings["mass"]["range"], settings["data"] = [0, 2000], {"files": name}
    expected = sorted(event_loop(rows, paths, loose=True))
    assert expected
    assert selected(settings, PUBLIC) == pytest.approx(np.array(expected), rel=1e-6)


@needs_public_data
def test_the_certified_sections_are_those_of_the_real_file():
    path, rng = PUBLIC / "cms_golden_2016.json", np.random.default_rng(0)
    content = json.loads(path.read_text())
    runs, sections = rng.choice([1, *map(int, content)], 5000), rng.integers(0, 500, 5000)
    expected = [
        any(a <= s <= b for a, b in content.get(str(r), []))
        for r, s in zip(runs, sections, strict=True)
    ]
    assert is_certified(read_certified(path), runs, sections).tolist() == expected
    assert 0.2 < np.mean(expected) < 0.9


@pytest.mark.usefixtures("unrendered")
def test_the_example_recovers_a_synthetic_peak(tmp_path):
    path, injected = example_in(tmp_path)
    truth = sum(
        len(list(event_loop(era.tolist(), EXAMPLE["triggers"], CERTIFIED))) for era in injected
    )
    result = cli("run", path, "--out", tmp_path / "out", "--unblind")
    assert all(
        step in result.stdout for step in ("certified luminosity", "trigger", "at least 2 Photon")
    )
    for method in json.loads((tmp_path / "out" / "results.json").read_text())["methods"].values():
        observed = method["observed"]
        assert abs(observed["n_signal"] - truth) < 3 * observed["n_signal_error"] < 0.2 * truth


def test_the_full_selection_is_the_event_loop_on_synthetic_files(tmp_path):
    _, injected = example_in(tmp_path, size=0, peak=3000)
    expected = [
        row for era in injected for row in event_loop(era.tolist(), EXAMPLE["triggers"], CERTIFIED)
    ]
    found = selected(EXAMPLE, tmp_path)
    assert found == pytest.approx(np.array(sorted(expected)), rel=1e-6)
