"""A synthetic diphoton-like sample, with a config to copy. None of it is real data."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import uproot
from scipy import special

from ..._base import Array, InputError
from ..._files import PathLike, atomic, write_text

BACKGROUND, INJECTED, SIMULATED = 339_240, 760, 150_000
CONFIG = """\
# A synthetic diphoton-like sample, written by `peakweight demo`. Copy this file to start your own.
title: Diphoton demo
synthetic: true                  # labels every figure and page; remove it for real data
mass: {expression: mass, range: [100, 180], bins: 80, window: [115, 135], unit: GeV,
       label: diphoton mass}
define:
  scaled_pt: pt1 / mass
selection: scaled_pt > 1/3       # for every sample
event_id: event                  # decides each event's fold
data:
  files: [synthetic_data.root]   # relative to this file
signal:
  files: [synthetic_signal.root]
  event_weight: genWeight        # may be negative
  expected_yield: 760            # selected events in the mass range
  nominal_mass: 125
weight:
  variables: [min_id, scaled_pt, max_eta]   # the learner, transform and classes are chosen blind
background: {family: exppoly, order: 3, shape: profiled}
systematics:
  - {name: photon_id, type: kappa, size: 0.03}
  - {name: energy_scale, type: mass_scale, size: 0.001}
labels: {min_id: smaller photon ID score, scaled_pt: leading photon pT / mass,
         max_eta: larger photon |η|}
seed: 1
"""


def _events(rng: np.random.Generator, size: int, *, signal: bool) -> dict[str, Array]:
    endcap = rng.random(size) < (0.38 if signal else 0.55)
    first, other = rng.standard_normal((2, size))
    quality = first + (0.8 if signal else 0.0) - 0.2 * endcap
    hardness = 0.2 * first + 0.98 * other + (0.4 if signal else 0.0)
    if signal:
        width = np.where(endcap, 2.3, 1.5) * np.where(rng.random(size) < 0.1, 2.0, 1.0)
        mass = rng.normal(125, width)
    else:  # signal-like background falls more slowly
        slope = 0.031 - 0.003 * np.tanh(0.5 * quality + 0.3 * hardness)
        mass = 100 - np.log1p(rng.random(size) * np.expm1(-80 * slope)) / slope
    columns = {
        "mass": mass,
        "pt1": mass * (0.334 + np.exp(0.55 * hardness - 1.7)),
        "min_id": 2 * special.ndtr(0.8 * quality + 0.3) - 1,
        "max_eta": np.where(
            endcap, rng.uniform(1.566, 2.5, size), 1.44 * np.sqrt(rng.random(size))
        ),
    }
    return {name: column.astype(np.float32) for name, column in columns.items()}


def write_demo(folder: PathLike, seed: int = 1) -> Path:
    """Write the two ROOT files and the config, and return the config's path."""
    path, rng = Path(folder) / "config.yaml", np.random.default_rng(seed)
    if path.is_file() and path.read_bytes() != CONFIG.encode():
        raise InputError(f"{path}: is not the demo's own, and would be lost. Choose another --out")
    parts = _events(rng, BACKGROUND, signal=False), _events(rng, INJECTED, signal=True)
    order = rng.permutation(BACKGROUND + INJECTED)
    data = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    signal = _events(rng, SIMULATED, signal=True)
    signal["genWeight"] = np.where(rng.random(SIMULATED) < 0.05, -1, 1).astype(np.float32)
    for name, columns in (("data", data), ("signal", signal)):
        columns["event"] = np.arange(len(columns["mass"]))
        with (
            atomic(path.with_name(f"synthetic_{name}.root")) as scratch,
            uproot.recreate(scratch) as file,
        ):
            types = {key: column.dtype for key, column in columns.items()}
            file.mktree("Events", types, title="Synthetic events from peakweight demo").extend(
                columns
            )
    write_text(path, CONFIG)
    return path
