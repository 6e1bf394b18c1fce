"""A cluster on loopback gives what one process gives, also when a worker dies."""

import os
import signal

import numpy as np
import pytest
from distributed import LocalCluster
from nanoaod import example_in
from support import load, quietly

import peakweight as pw
from peakweight._events import passes
from peakweight._parallel import Pool

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(scope="module")
def address():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address


def dies_once(function, marker):
    def task(argument):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return function(argument)
        os.kill(os.getpid(), signal.SIGKILL)

    return task


def test_the_skim(address, tmp_path, monkeypatch):
    path, _ = example_in(tmp_path, size=260_000, peak=10)
    path.write_text(path.read_text() + "cache: false\n")
    monkeypatch.setattr(passes, "_SLICE_BYTES", 1_000_000)
    with quietly():
        local = load(path, pool=Pool(1))
        monkeypatch.setattr(passes, "skim_slice", dies_once(passes.skim_slice, tmp_path / "died"))
        remote = load(path, pool=Pool(scheduler=address))
    assert (tmp_path / "died").exists() and remote.cutflows == local.cutflows
    assert np.array_equal([remote.data.mass, *remote.data.x], [local.data.mass, *local.data.x])


@pytest.mark.usefixtures("unrendered")
def test_toys(address, tmp_path, monkeypatch):
    from peakweight._jobs.toys import store

    local = pw.reproduce(30_000, workers=1)
    monkeypatch.setattr(store, "run_chunk", dies_once(store.run_chunk, tmp_path / "died"))
    assert pw.reproduce(30_000, scheduler=address).results == local.results
    assert (tmp_path / "died").exists()
