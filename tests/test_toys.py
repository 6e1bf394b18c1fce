import json
import os
import signal
from pathlib import Path

import cabinetry
import numpy as np
import pytest
from scipy import stats
from support import EDGES, WINDOW, cli, config, events, quietly, samples, workspace

import peakweight as pw
from peakweight._fitting.batched import Fitter, expectation
from peakweight._inference.toy_significance import calibrated_at
from peakweight._jobs.toys import store
from peakweight._jobs.toys.summary import summarise
from peakweight._model.kernel import Kernel
from peakweight._parallel import Pool
from peakweight._results.toys import Study
from peakweight._toys.controlled import PUBLISHED, Controlled
from peakweight._toys.generators import Fast, Resampling
from peakweight._toys.population import EventPool

GIVEN = samples()
SETTINGS = config(compare={"cut": True, "categories": [3]})


def toys(n, out=None, **options):
    with quietly():
        return pw.toys(SETTINGS, n, out, **GIVEN, **options)


@pytest.mark.parametrize("rate", [3, 300])
def test_the_fast_generator_has_the_explicit_ones_law_and_tails(rate):
    w, n = events(np.random.default_rng(0), 50_000).r.to_numpy(), 20_000
    pool = EventPool(
        w,
        (w > 1).astype(int),
        0 * w.astype(int),
        np.full(len(w), 1 / len(w)),
        np.full((1, 2), rate),
    )
    fast = Fast(pool.population(2))(np.random.default_rng(1), 20 * n)
    slow = Resampling(pool, 2)(np.random.default_rng(2), n)
    y, reference = fast.y.ravel(), slow.y.ravel()
    assert [y.mean(), y.var()] == pytest.approx([rate * w.mean(), rate * np.mean(w**2)], rel=0.03)
    for level in (0.002, 0.02, 0.5, 0.98, 0.998):
        if (edge := np.quantile(y, level)) > 0:
            below = stats.binomtest(int(np.sum(reference < edge)), len(reference), level)
            assert below.pvalue > 1e-3
    joint = [np.corrcoef(draw.counts[1, 0], draw.y[0])[0, 1] for draw in (fast, slow)]
    assert joint[0] == pytest.approx(joint[1], abs=0.03)


def test_the_controlled_models_events_follow_its_tabulated_law():
    model = Controlled(4000, 400, 8)
    draw, law = model(np.random.default_rng(1), 300), model.population()
    for found, mean, variance in ((draw.counts[0], 0, 0), (draw.y, 1, 2)):
        pulls = (found.mean(axis=1) - law.moment(mean)) / np.sqrt(law.moment(variance) / 300)
        assert np.abs(pulls).max() < 3.5


@pytest.mark.parametrize("shape", ["fixed", "profiled"])
def test_the_batched_fitter_matches_cabinetry_on_200_toys(shape):
    truth, rng = Controlled(2e5, 300, 40), np.random.default_rng(3)
    signal = events(rng, 100_000, True)
    generate = Fast(truth.population())
    data = pw.Moments(EDGES).fill((background := events(rng, 200_000)).m, background.r)
    spec = pw.build_workspace(
        data,
        pw.Moments(EDGES).fill(signal.m, signal.r),
        expected_yield=300,
        window=WINDOW,
        background=pw.Smooth("exppoly", 2, shape),
        kappa_uncertainty=0.1,
    )
    rows = np.c_[generate(rng, 200).y.T, rng.standard_normal(200)]
    found, (model, _) = pw.fit_many(spec, rows), pw.model_and_data(spec)
    poi, start = model.config.poi_index, model.config.suggested_init()
    start[poi], held = 0.0, [k == poi for k in range(model.config.npars)]
    for row, mu, error, z in zip(rows.tolist(), found.mu, found.error, found.z, strict=True):
        free = cabinetry.fit.fit(model, row, tolerance=1e-4)
        null = cabinetry.fit.fit(model, row, init_pars=start, fix_pars=held, tolerance=1e-4)
        assert abs(mu - free.bestfit[poi]) < 0.01 * error
        assert abs(z) == pytest.approx(np.sqrt(null.best_twice_nll - free.best_twice_nll), abs=0.01)


def test_a_parameter_for_each_bin_is_batched_too():
    noise = [{"name": "noise", "type": "shapesys", "data": [30.0] * 40}]
    spec = workspace()
    spec["channels"][0]["samples"][1]["modifiers"] += noise
    model, data = pw.model_and_data(spec)
    data[-20] *= 1.05  # the count of one bin's constraint
    found, stock = pw.fit_many(spec, [data]), cabinetry.fit.fit(model, data, tolerance=1e-3)
    poi = model.config.poi_index
    assert found.mu[0] == pytest.approx(stock.bestfit[poi], abs=0.01 * found.error[0])
    assert found.error[0] == pytest.approx(stock.uncertainty[poi], rel=0.01)


def test_a_failed_fit_is_counted_and_stops_nothing():
    spec = workspace()
    rows = np.tile(pw.model_and_data(spec)[1], (3, 1))
    rows[1, 5] = np.nan
    with pytest.warns(pw.PeakweightWarning, match="1 of 3 fits failed"):
        found = pw.fit_many(spec, rows)
    assert found.mu[[0, 2]] == pytest.approx([pw.fit(spec).mu] * 2, rel=1e-3)
    study = Study(["unweighted"], 3, {}, "", True, False, "fast", 1, {"unweighted": 1})
    with pytest.warns(pw.PeakweightWarning, match="1 of 3 fits failed"):
        summary = summarise(study, {0: 3}, np.array([[found.mu, found.error, found.z]]))
    assert summary.methods["unweighted"].failed == 1


def test_reproduce_matches_the_published_table(tmp_path):
    result = cli("reproduce", "-n", 100_000, "--out", tmp_path, "--workers", 1)
    methods = json.loads((tmp_path / "toys.json").read_text())["methods"]
    assert "184.70" in result.stdout and (tmp_path / "figures" / "spectrum_continuous.pdf").exists()
    for key in PUBLISHED.keys() - {"pull_mean"}:
        assert [method[key] for method in methods.values()] == pytest.approx(
            PUBLISHED[key], rel=0.008
        )


def test_paired_toys_are_unbiased_and_the_generators_agree():
    fast, slow = toys(4000), toys(400, generator="explicit")
    for name, figures in fast.results["methods"].items():
        assert abs(figures["bias"]) < 0.06 * figures["rms"]
        assert (figures["pull_width"], figures["failed"]) == (pytest.approx(1, abs=0.05), 0)
        assert stats.ks_2samp(fast.fits[name][2], slow.fits[name][2]).pvalue > 0.002
    shared = [np.corrcoef(r.fits["cut"][0], r.fits["continuous"][0])[0, 1] for r in (fast, slow)]
    assert shared[0] == pytest.approx(shared[1], abs=0.06) and shared[0] > 0.6
    wins = np.mean(fast.fits["continuous"][2] > fast.fits["cut"][2])
    assert fast.results["methods"]["continuous"]["paired"]["wins"] == pytest.approx(wins)


def test_the_injected_yield_and_the_generating_family_are_the_users():
    sound, other = (
        toys(2000, injected=0, family=family).results["methods"]["unweighted"]
        for family in ("exppoly", "bernstein")
    )
    assert abs(sound["mean"]) < 4 * sound["bias_error"]
    assert abs(other["mean"]) > 20 * other["bias_error"]


@pytest.mark.usefixtures("unrendered")
def test_workers_resuming_and_merging_change_no_number(tmp_path, monkeypatch):
    whole = pw.reproduce(50_000, tmp_path / "a", seed=1, workers=2)

    def interrupt(label, done, total):
        if done:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store, "progress", interrupt)
        pw.reproduce(50_000, tmp_path / "b", seed=1, workers=1)
    (first,) = (tmp_path / "b" / "chunks").glob("*.npz")
    written = first.stat().st_mtime_ns
    assert pw.reproduce(50_000, tmp_path / "b", seed=1, workers=1).results == whole.results
    assert first.stat().st_mtime_ns == written

    other = pw.reproduce(100, tmp_path / "c", seed=2)
    merged = pw.merge_toys([tmp_path / "c", tmp_path / "a"], tmp_path / "all")
    assert np.array_equal(
        merged.fits["continuous"], np.hstack([r.fits["continuous"] for r in (whole, other)])
    )
    refused = cli("merge", tmp_path / "all", tmp_path / "b", "--out", tmp_path / "again")
    assert refused.exit_code == 2 and "both used seed 1" in refused.stderr
    with pytest.raises(pw.InputError, match="different study"):
        pw.reproduce(100, tmp_path / "a", likelihood="gaussian")


def test_a_killed_local_worker_loses_nothing(tmp_path):
    def square(number):
        if number == 3 and not (marker := Path(tmp_path, "killed")).exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    assert list(Pool(2).map(square, range(8))) == [n**2 for n in range(8)]
    assert (tmp_path / "killed").exists()


@pytest.mark.parametrize("model", [Controlled(1e6, 1000, 80), Controlled(2e4, 120, 40)], ids=repr)
def test_the_calibrated_p_value_is_the_brute_force_one(model):
    kernel, law, rng = (
        Kernel(model.spec(weighted=True)),
        model.population(0.0),
        np.random.default_rng(5),
    )
    generate, fit = Fast(law), Fitter(kernel, expectation(kernel, 0.0)[0])
    z = np.concatenate([fit(generate(rng, 10_000).y, np.zeros((2, 10_000))).z for _ in range(30)])
    tail, count = calibrated_at(model.spec(weighted=True), 3.0), np.sum(z >= 3)
    assert abs(tail.p_value - count / len(z)) < 3 * np.hypot(
        tail.p_value_error, count**0.5 / len(z)
    )
    far = calibrated_at(model.spec(weighted=True), 5.0)
    assert far.significance_error < 0.04


@pytest.mark.usefixtures("unrendered")
def test_toys_resume_only_if_their_model_is_the_same(tmp_path, monkeypatch):
    toys(10, tmp_path)
    wider = GIVEN["signal"].assign(m=91.2 + 1.05 * (GIVEN["signal"].m - 91.2))
    with quietly(), pytest.raises(pw.InputError, match="different study"):
        pw.toys(SETTINGS, 10, tmp_path, data=GIVEN["data"], signal=wider)
