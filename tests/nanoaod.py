"""Synthetic files with the 2016 NanoAOD schema, and the diphoton example pointed at them."""

import json

import awkward as ak
import numpy as np
import uproot
import yaml
from support import ROOT

EXAMPLE = yaml.safe_load((ROOT / "examples/cms_diphoton/config.yaml").read_text())
CERTIFIED = {"280000": [[1, 80]], "280001": [[1, 30], [41, 100]]}


def collisions(rng, size, signal):
    """Two photons of known pair mass, behind or before up to two that fail the selection."""
    mass = rng.normal(125, 1.8, size) if signal else 95 + rng.exponential(35, size)
    eta = rng.normal(0, 0.7 if signal else 1, (size, 1)) + [1, -1] * rng.normal(
        0, 0.4 if signal else 0.6, (size, 1)
    )
    phi = rng.uniform(0, np.pi, (size, 1)) - [0, np.pi]
    ratio = np.exp(rng.exponential(0.1, size))
    pt = (mass / np.sqrt(2 * np.cosh(eta[:, 0] - eta[:, 1]) + 2))[:, None] * np.c_[ratio, 1 / ratio]
    fakes = np.ones((size, 2))
    photons = {
        "pt": np.c_[pt, rng.exponential(40, (size, 2))].astype("f4"),
        "eta": np.c_[eta, fakes].astype("f4"),
        "phi": np.c_[phi, fakes].astype("f4"),
        "mvaID": np.tanh(rng.normal(1.0 if signal else 0.3, 0.7, (size, 4))).astype("f4"),
        "cutBased": np.c_[rng.integers(1, 4, (size, 2)), [[0, 3]] * fakes].astype("i4"),
        "electronVeto": np.c_[fakes, [[1, 0]] * fakes].astype(bool),
    }
    kept = np.arange(4) < rng.integers(2, 5, (size, 1))
    found = ak.unflatten(
        ak.zip({name: column[kept] for name, column in photons.items()}), kept.sum(axis=1)
    )
    columns = {
        "Photon": found[ak.argsort(found.pt, ascending=False)],
        "run": rng.integers(280_000, 280_002, size).astype("u4"),
        "luminosityBlock": rng.integers(1, 101, size).astype("u4"),
        "event": rng.integers(0, 2**40, size).astype("u8"),
    }
    return ak.Array(columns | {path: rng.random(size) < 0.5 for path in EXAMPLE["triggers"]})


def write(path, events, without=()):
    path.parent.mkdir(exist_ok=True)
    columns = {name: events[name] for name in events.fields if name not in without}
    with uproot.recreate(path) as file:
        tree = file.mktree(
            "Events", {name: column.type.content for name, column in columns.items()}
        )
        for start in range(0, len(events), 50_000):
            tree.extend({name: column[start : start + 50_000] for name, column in columns.items()})


def example_in(folder, size=40_000, peak=1500):
    """The example's config beside files for it, and the peak's events in the data files."""
    rng, injected = np.random.default_rng(0), []
    for era, without in (("G", EXAMPLE["triggers"][3:]), ("H", ())):
        injected.append(collisions(rng, peak, True))
        injected[-1] = injected[-1][[name for name in injected[-1].fields if name not in without]]
        background = collisions(rng, size, False)[injected[-1].fields]
        write(folder / f"Run2016{era}" / "a.root", ak.concatenate([background, injected[-1]]))
    signal = collisions(rng, 30_000, True)
    signal["run"], signal["genWeight"] = (
        0 * signal.run + 1,
        rng.choice([-21.0, 21.0], len(signal), p=[0.02, 0.98]),
    )
    write(folder / "GluGluHToGG" / "a.root", signal)
    (folder / "cms_golden_2016.json").write_text(json.dumps(CERTIFIED))
    (folder / "config.yaml").write_text(
        yaml.safe_dump({**EXAMPLE, "synthetic": True}, sort_keys=False)
    )
    return folder / "config.yaml", injected
