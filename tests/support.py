"""Shortcuts, and synthetic samples drawn apart from peakweight's own generators."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner

import peakweight as pw
from peakweight._analysis.channel import freeze
from peakweight._cli.main import main
from peakweight._config.load import load_config
from peakweight._inputs.plan import Given, load_inputs
from peakweight._model.kernel import Kernel
from peakweight._parallel import Pool
from peakweight._workspaces.workspace import spec_of

ROOT = Path(__file__).parents[1]
PUBLIC = Path(ROOT.parent, "shared", "data")
needs_public_data = pytest.mark.skipif(
    not PUBLIC.is_dir(), reason="the public CMS files are not in ../shared/data"
)
EDGES, WINDOW = np.linspace(70, 110, 41), (86, 97)


def events(rng, n, signal=False, peak=91.2):
    """The paper's controlled model."""
    x1 = rng.normal(0.7 * signal, 1, n)
    x2, x3 = rng.gamma(2 + signal, 1, n), rng.beta(2 + signal, 5 - signal, n)
    m = rng.normal(peak, 1.5, n) if signal else 70 - 40 * np.log1p(rng.random(n) * np.expm1(-1))
    r = np.exp(0.7 * x1 - 0.245) * x2 * x3 / (1 - x3)
    return pd.DataFrame({"m": m, "x1": x1, "x2": x2, "x3": x3, "r": r})


def samples(seed=0, background=20_000, injected=150, simulated=20_000, peak=91.2):
    rng = np.random.default_rng(seed)
    data = pd.concat(
        [events(rng, background), events(rng, injected, True, peak)], ignore_index=True
    )
    return {"data": data, "signal": events(rng, simulated, True)}


def config(**changes):
    return {
        "synthetic": True,
        "mass": {"expression": "m", "range": [70, 110], "bins": 40, "window": list(WINDOW)},
        "signal": {"expected_yield": 150},
        "weight": {"variables": ["x1", "x2", "x3"], "quantiles": 10, "alpha": 0.75},
        "background": {"order": 1},
        "compare": {"cut": False, "categories": []},
        "seed": 1,
        **changes,
    }


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pw.PeakweightWarning)
        yield


def run(settings, **options):
    with quietly():
        return pw.run(settings, **options)


def load(settings, unblind=True, pool=None, **tables):
    given = Given(**tables, pool=pool or Pool())
    return load_inputs(load_config(settings), given, unblind=unblind, need_window=False)[0]


def observed(workspace):
    return spec_of(workspace).observed


def kernel_of(workspace):
    return Kernel(spec_of(workspace))


def frozen(settings, estimator=None, **tables):
    with quietly():
        return freeze(load(settings, False, **tables), estimator)


def workspace(seed=0, size=50_000, injected=300, weight=lambda e: e.r**0.75, **options):
    """A native workspace of fluctuating data."""
    given = samples(seed, size, injected, 50_000)
    data, signal = (pw.Moments(EDGES).fill(e.m, weight(e)) for e in given.values())
    settings = {"expected_yield": 300, "window": WINDOW, "unblind": True, **options}
    return pw.build_workspace(data, signal, **settings)


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def on_disk(folder, given=None, **changes):
    """Write the samples as CSV with a config for them, and return its path."""
    for name, table in (given or samples(background=4000, simulated=3000)).items():
        table.to_csv(folder / f"{name}.csv", index=False)
    files = {
        "data": {"files": ["data.csv"]},
        "signal": {"files": ["signal.csv"], "expected_yield": 150},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config(**{**files, **changes})))
    return folder / "config.yaml"


def dimuon_config(same_sign=False):
    settings = yaml.safe_load((ROOT / "examples/psi2s/config.yaml").read_text())
    for sample in ("data", "signal"):
        settings[sample]["files"] = [str(PUBLIC / "cms_dimuon_2010.csv")]
    if same_sign:
        settings["signal"]["selection"] += f" & ({settings.pop('selection')})"
        settings["data"]["selection"] = "Q1*Q2 > 0"
    return settings
