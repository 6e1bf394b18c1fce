"""Few events, steep spectra and small simulations, against exact Poisson results. All synthetic."""

import runpy

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import EDGES, ROOT, config, events, quietly, run, samples

import peakweight as pw
from peakweight._base import FitError
from peakweight._channel.method import UNWEIGHTED
from peakweight._channel.scored import Scored
from peakweight._channel.strata import Strata
from peakweight._inference.infer import infer
from peakweight._jobs.run import comparison
from peakweight._spectra.background import fit_background, sideband_bins
from peakweight._spectra.families import Smooth
from peakweight._workspaces.workspace import spec_of

pytestmark = pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")


def counting(observed, background):
    """One bin, whose mu is the number of signal events."""
    mu = {"name": "mu", "type": "normfactor", "data": None}
    parts = [
        {"name": "signal", "data": [1.0], "modifiers": [mu]},
        {"name": "background", "data": [background], "modifiers": []},
    ]
    return {
        "version": "1.0.0",
        "channels": [{"name": "bin", "samples": parts}],
        "observations": [{"name": "bin", "data": [observed]}],
        "measurements": [{"name": "fit", "config": {"poi": "mu", "parameters": []}}],
    }


def poisson_cls_limit(n, b):
    return optimize.brentq(
        lambda s: stats.poisson.cdf(n, s + b) / stats.poisson.cdf(n, b) - 0.05, 0, 50
    )


@pytest.mark.parametrize(
    ("n", "b"), [(0, 0.01), (0, 2.5), (1, 0.01), (1, 0.5), (3, 1.2), (6, 3.0), (10, 12.0)]
)
@pytest.mark.parametrize("uncertainty", [0, 0.002])
def test_a_limit_from_few_events_is_the_exact_cls_one(n, b, uncertainty):
    spec = counting(n, b)
    if uncertainty:  # too small to matter, but it breaks the ties between toys
        size = {"hi": 1 + uncertainty, "lo": 1 - uncertainty}
        for sample in spec["channels"][0]["samples"]:
            sample["modifiers"].append({"name": sample["name"], "type": "normsys", "data": size})
    found = pw.limit(spec)
    # The probabilities are convolved and not sampled, so they have no statistical error.
    assert found.observed_limit == pytest.approx(poisson_cls_limit(n, b), rel=0.005)
    assert found.method == "toys"


@pytest.mark.parametrize(("n", "b"), [(3, 3.0), (10, 12.0)])
def test_a_far_tail_of_the_signal_where_no_background_is_leaves_the_limit_as_it_is(n, b):
    spec = counting(n, b)
    for part, tail in zip(spec["channels"][0]["samples"], (1e-6, 1e-12), strict=True):
        part["data"].append(tail)
    spec["observations"][0]["data"].append(0)
    assert pw.limit(spec).observed_limit == pytest.approx(poisson_cls_limit(n, b), rel=0.005)


def test_a_negative_signal_that_empties_a_bin_leaves_the_others_their_exact_limit():
    """That bin's huge coefficient once met two rates that cancel, and swamped the other's."""
    spec = counting(0, 12.0)
    for part, tail in zip(spec["channels"][0]["samples"], (-1e-6, 1e-9), strict=True):
        part["data"].append(tail)
    spec["observations"][0]["data"] = [4, 0]
    limit = pw.limit(spec, calculator="toys")
    assert limit.observed_limit == pytest.approx(poisson_cls_limit(4, 12.0), rel=0.005)


@pytest.mark.parametrize(("n", "b"), [(2, 0.05), (5, 1.0), (12, 3.0)])
def test_a_significance_from_few_events_is_the_poisson_tail(n, b):
    found = pw.significance(counting(n, b))
    exact = stats.norm.isf(stats.poisson.sf(n - 1, b))
    assert (found.observed_significance, found.method) == (pytest.approx(exact, abs=0.1), "toys")


def test_an_error_that_is_not_parabolic_is_an_interval():
    ends = [
        optimize.brentq(lambda rate: 2 * (rate - 3 - 3 * np.log(rate / 3)) - 1, *span) - 0.2
        for span in ((0.1, 3), (3, 9))
    ]
    assert pw.fit(counting(3, 0.2)).n_signal_interval == pytest.approx(ends, rel=0.02)
    assert pw.fit(counting(3000, 2995.0)).n_signal_interval is None


def test_a_function_with_no_events_is_refilled_where_it_can_take_those_of_the_first_bin():
    """No shape that it passes through on the way gains, so only a start there finds it."""
    edges, counts = np.linspace(100, 160, 31), np.zeros(30)
    counts[:15] = 3, 0, 3, 2, 0, 0, 0, 1, 2, 2, 5, 6, 4, 0, 2
    workspace = pw.build_workspace(
        pw.Moments(edges).fill(np.repeat(edges[:-1] + 1, 100 + 100 * counts.astype(int))),
        pw.Peak("gaussian", 121, 3.3),
        expected_yield=20,
        background={"function": pw.Smooth(order=1), "step": pw.Peak("erfc", 107, 1.5)},
        window=(114, 132),
        unblind=True,
    )
    workspace["observations"][0]["data"] = counts.tolist()
    templates = {s["name"]: np.array(s["data"]) for s in workspace["channels"][0]["samples"]}
    peak, step = (templates[name] / templates[name].sum() for name in ("signal", "step"))

    def deviance(events):
        """The function makes up the first bin, which then costs nothing."""
        return 2 * special.kl_div(counts, events[0] * peak + events[1] * step)[1:].sum()

    least = optimize.minimize(deviance, [20, 8], bounds=[(1, 50)] * 2).fun
    assert 2 * infer(spec_of(workspace)).likelihood.profiler.least == pytest.approx(least, abs=0.02)


def test_pyhfs_default_bound_is_never_the_result():
    assert pw.fit(counting(500, 100.0)).n_signal == pytest.approx(400, rel=0.01)


@pytest.mark.parametrize("size", [3, 40])
def test_a_run_on_a_handful_of_events(size):
    given = samples(2, size, 0)
    results = run(config(signal={"expected_yield": 5}), unblind=True, **given).results
    # No limit is above that of counting the window's events as if they were all signal.
    counted = poisson_cls_limit(given["data"].m.between(86, 97).sum(), 0)
    for method in results["methods"].values():
        found = method["observed"]
        assert found["limit_method"] == "toys"
        assert max(found["n_signal"], 0.99 * poisson_cls_limit(0, 0)) < found["limit"]
        assert found["limit"] < 1.01 * counted
        assert found["significance"] < 3
    assert results["checks"]["sculpting"]["passed"] is None
    assert not any(check["passed"] is False for check in results["checks"].values())


def test_the_variance_ratio_does_not_run_away_in_a_steep_tail():
    edges, worst = np.linspace(1, 5, 81), 0
    for rng in map(np.random.default_rng, range(20)):
        mass, w = 1 + rng.pareto(7, 100_000), rng.lognormal(0, 0.8, 100_000)
        y, q = (np.histogram(mass, edges, weights=w**k)[0] for k in (1, 2))
        use = sideband_bins(edges, (3.6, 4.4))
        found = fit_background(Smooth("powerlaw", 1), edges, y, q, use, "")
        worst = max(worst, *np.abs(found.variance / found.mean / np.exp(1.5 * 0.8**2) - 1))
    assert worst < 0.5


def test_a_small_signal_sample_neither_raises_z_nor_lowers_the_yield():
    exact = {"method": "expression", "expression": "r", "transform": "log"}
    compare = {"cut": False, "categories": [12]}
    settings = config(weight=exact, signal={"expected_yield": 1500}, compare=compare)
    large, small = (
        run(settings, unblind=True, **samples(1, 30_000, 1500, n)).results for n in (50_000, 250)
    )
    one, other = (results["methods"]["categories_12"] for results in (large, small))
    # 250 events know the peak's width and the categories' shares to about 4%.
    assert other["expected"]["significance"] < 1.1 * one["expected"]["significance"]
    assert other["observed"]["n_signal"] == pytest.approx(1500, rel=0.12)
    assert "signal_template_noise" in small["ranking"].keys() - large["ranking"].keys()


def test_an_empty_bin_of_a_simulated_background_is_no_discovery():
    rng = np.random.default_rng(4)
    data, simulated, signal = events(rng, 200), events(rng, 300), events(rng, 20_000, True)
    data, simulated, signal = (
        pw.Moments(EDGES).fill(mass)
        for mass in (data.m, simulated.m[~simulated.m.between(91, 92)], signal.m)
    )
    with pytest.warns(pw.PeakweightWarning, match="empty"):
        background = pw.Simulated(simulated, events=200)
        found = pw.build_workspace(
            data, signal, expected_yield=20, background=background, unblind=True
        )
    assert pw.significance(found).observed_significance < 3


def test_a_failed_method_costs_only_itself(monkeypatch):
    def measure(name, *arguments, measure=comparison.measure, **options):
        if name == "categories_3":
            raise FitError("it is made to fail")
        return measure(name, *arguments, **options)

    monkeypatch.setattr(comparison, "measure", measure)
    result = run(config(compare={"cut": False, "categories": [3]}), **samples(0, 3000, 0, 3000))
    methods = result.results["methods"]
    assert methods["categories_3"]["failure"] == "it is made to fail"
    assert methods["continuous"]["expected"] and "no result" in repr(result)


@pytest.fixture
def sweep(monkeypatch):
    """The functions of benchmarks/sweep.py, by name."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return runpy.run_path(str(ROOT / "benchmarks/sweep.py"))


@pytest.mark.parametrize("seed", range(6))
def test_a_slice_of_the_sweep(seed, sweep):
    with quietly():
        found = sweep["analyse"](seed, most=3e4)
    assert "died" not in found, found["died"]
    for fit in found["methods"].values():
        assert abs(fit["pull"]) < 4 and fit["limit"] > fit["n_signal"]
        assert fit["limit"] > 0.99 * poisson_cls_limit(0, 0)


def results_of(seed, sweep):
    """The unweighted and the continuous result of one analysis."""
    settings, tables, *_ = sweep["draw"](seed)
    settings["compare"] = {"cut": False, "categories": [], "optimised": []}
    return run(settings, unblind=True, **tables).results


def test_toys_reach_a_peak_of_hundreds_of_sigma(sweep):
    """Toys are anchored with no signal, where such a peak has a lower Z than at its own anchor."""
    observed = results_of(33, sweep)["methods"]["continuous"]["observed"]
    # With so many events, and a capped weight, the formula holds.
    assert observed["significance"] > 400
    assert observed["calibrated"]["significance"] == pytest.approx(observed["significance"], 0.02)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_family_that_is_zero_under_the_peaks_far_tail_still_has_few_events(sweep):
    """After rounding, bins of that tail have a signal but no variance."""
    results = results_of(113, sweep)
    observed = results["methods"]["continuous"]["observed"]
    assert observed["limit_method"] == "toys" and observed["limit"] >= 2.99
    assert any(family["observed"] for family in results["families"])


def test_a_large_peak_with_a_small_simulation_has_unit_pulls():
    edges, pulls = np.linspace(100, 160, 61), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = np.r_[rng.uniform(100, 160, 200_000), rng.normal(125, 2, rng.poisson(30_000))]
        moments = [pw.Moments(edges).fill(m) for m in (data, rng.normal(125, 2, 150))]
        with quietly():
            made = pw.build_workspace(
                *moments, expected_yield=30_000, window=(115, 135), unblind=True
            )
            fit = pw.fit(made)
        pulls.append((fit.mu - 1) / fit.mu_error)
    assert abs(np.mean(pulls)) < 3 / 40**0.5
    assert np.std(pulls) == pytest.approx(1, abs=3 / 80**0.5)


def test_a_class_with_no_sideband_event_adds_nothing_to_the_strata():
    rng, everywhere = np.random.default_rng(0), np.ones(len(EDGES) - 1, dtype=bool)
    sample = Scored(rng.uniform(70, 110, 50), np.ones(50), rng.random(50), np.ones(50, np.int8))
    (spectrum,) = Strata.fit(sample, EDGES, everywhere, Smooth(order=1), 4).spectra(UNWEIGHTED)
    assert spectrum.y.sum() == pytest.approx(50)
