"""Each check passes on a sound analysis, and fails on one with the fault that it looks for."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import (
    EDGES,
    WINDOW,
    cli,
    config,
    events,
    frozen,
    kernel_of,
    on_disk,
    run,
    samples,
    workspace,
)

import peakweight as pw
from peakweight._analysis.advice import for_sculpting, for_the_tail
from peakweight._analysis.validation import Validator
from peakweight._checks.peak import peak_fit
from peakweight._checks.weights import asymptotics
from peakweight._config.load import load_config
from peakweight._inference.figures import Calibrated

GIVEN = samples(1, 60_000, 300)
SIGNAL = {"expected_yield": 300}


def expression(text, **more):
    return {"method": "expression", "expression": text, **more}


def checks(tables=GIVEN, **changes):
    settings = config(**{"signal": SIGNAL, "background": {"order": 2}, **changes})
    return run(settings, unblind=True, **tables).results["checks"]


def test_a_sound_analysis_passes_them_all():
    found = checks({**GIVEN, "control": events(np.random.default_rng(5), 100_000)})
    assert len(found) == 12
    assert [name for name, check in found.items() if not check["passed"]] == []


@pytest.mark.usefixtures("unrendered")
def test_a_bump_in_a_sideband_is_flagged_loudly(tmp_path):
    weight = expression("r**0.5 * (1 + 0.3 * exp(-(m - 78)**2 / 4.5))")
    given = samples(background=10_000, simulated=3000)
    with pytest.warns(pw.PeakweightWarning, match="check FAILED"):
        check = pw.run(config(weight=weight), **given).results["checks"]["sculpting"]
    assert check["details"]["mass"] == pytest.approx(78, abs=1)
    assert "Sidebands alone cannot test the window" in check["summary"]
    result = cli("run", on_disk(tmp_path, given, weight=weight), "--out", tmp_path)
    assert "FAILED sculpting" in result.stdout
    assert "checks FAILED: sculpting" in (tmp_path / "report.html").read_text()


def test_only_a_control_sample_sees_a_bump_in_the_window():
    tables = {**GIVEN, "control": events(np.random.default_rng(5), 100_000)}
    found = checks(tables, weight=expression("r**0.5 * (1 + 0.1 * exp(-(m - 91.2)**2 / 4.5))"))
    assert found["sculpting"]["passed"]
    assert found["sculpting_control"]["passed"] is False
    assert found["spurious_signal"]["passed"] is False


def test_smooth_slopes_are_flagged_at_about_the_nominal_rate():
    p = []
    for seed in range(60):
        weight = expression("r**0.5 * exp((m - 90) / 60)")
        fixed = frozen(config(weight=weight), **samples(seed, 10_000, 0, 1000))
        p.append(Validator(fixed, "continuous").sculpting_in_sidebands(WINDOW).value)
    assert np.mean(np.array(p) < 0.1) < 0.2
    assert 0.4 < np.mean(p) < 0.62


def test_too_stiff_a_background_fails_and_its_bias_can_be_carried():
    rng = np.random.default_rng(2)
    broad = events(rng, 15_000).assign(m=rng.normal(90, 9, 15_000))
    tables = {**GIVEN, "data": pd.concat([GIVEN["data"], broad])}
    stiff = checks(tables, background={"order": 1})
    assert stiff["background_fit"]["passed"] is False
    assert stiff["spurious_signal"]["passed"] is False
    settings = config(signal=SIGNAL, background={"order": 1, "spurious_nuisance": True})
    carried = run(settings, **tables).results
    largest = max(
        abs(t["n_signal"]) for t in stiff["spurious_signal"]["details"]["templates"].values()
    )
    assert carried["checks"]["spurious_signal"]["passed"]
    assert carried["methods"]["continuous"]["expected"]["n_signal_error_syst"] == pytest.approx(
        largest, rel=0.1
    )


def test_signal_in_the_sidebands_fails_the_injection():
    mass = {**config()["mass"], "window": [90, 92]}
    assert (
        checks(mass=mass, background={"order": 2, "shape": "fixed"})["injection"]["passed"] is False
    )


def test_a_wild_weight_fails_the_tail_checks():
    found = checks(samples(1, 5000, 50), weight=expression("r", alpha=1.5), background={"order": 1})
    assert all(found[name]["passed"] is False for name in ("weight_tail", "largest_event"))
    # Here the formula understates Z by 0.5, which is safe.
    assert found["asymptotics"]["passed"] and found["asymptotics"]["raw"] < -0.3


def test_a_variable_that_follows_the_mass_fails_the_correlations():
    found = checks(
        define={"pt": "x1 + m / 15"}, weight={"method": "histogram", "variables": ["pt", "x2"]}
    )
    assert found["correlations"]["passed"] is False


def test_a_mismodelled_kappa_fails_the_agreement():
    rng = np.random.default_rng(3)
    dull = events(rng, 1500).assign(m=rng.normal(91.2, 1.5, 1500))  # a peak with background's x
    assert (
        checks({**GIVEN, "data": pd.concat([GIVEN["data"], dull])})["agreement"]["passed"] is False
    )


def test_a_simulated_peak_that_is_too_narrow_fails_the_fit_under_the_peak():
    given = samples(1, 20_000, 3000)
    narrow = given["signal"].assign(m=91.2 + 0.7 * (given["signal"].m - 91.2))
    found = (
        checks({**given, "signal": signal}, signal={"expected_yield": 3000})["peak_fit"]["passed"]
        for signal in (given["signal"], narrow)
    )
    assert list(found) == [True, False]


def counted(masses, signal=None, unblind=False, **changes):
    """An unweighted run of a formula's peak."""
    signal = signal or {"peak": {"mass": 91.2, "width": 1.5}, "expected_yield": 300}
    settings = config(signal=signal, weight={"method": "none"}, **changes)
    return run(settings, data={"m": masses}, unblind=unblind).results


def test_the_goodness_of_fit_is_the_deviance_of_a_plain_fit():
    results = counted(masses := GIVEN["data"].m)
    x, n = (EDGES[1:] + EDGES[:-1]) / 2, np.histogram(masses, EDGES)[0]
    x, n = (a[(x < WINDOW[0]) | (x > WINDOW[1])] for a in (x, n))
    fit = optimize.minimize(
        lambda p: 2 * special.kl_div(n, np.exp(p[0] + p[1] * (x - 90) / 40)).sum(), [7, -1]
    )
    check = results["checks"]["background_fit"]
    assert check["raw"] == pytest.approx(fit.fun, abs=0.2)
    assert check["raw_error"] == pytest.approx(np.sqrt(2 * (len(n) - 2)))
    assert check["value"] == pytest.approx(stats.chi2.sf(check["raw"], len(n) - 2))


def test_a_signals_own_tails_do_not_fail_the_background():
    rng = np.random.default_rng(0)
    z = 91.2 + 1.25 * rng.standard_cauchy(50_000) + rng.normal(0, 1.5, 50_000)
    z, smooth = z[(z > 70) & (z < 110)], events(rng, 10_000).m
    peak = {"shape": "voigtian", "mass": 91.2, "width": 1.5, "gamma": 2.5}
    signal = {"peak": peak, "expected_yield": 30_000}
    assert counted(np.r_[z, smooth], signal)["checks"]["background_fit"]["passed"]
    lump = rng.normal(78, 1.5, 700)
    assert counted(np.r_[z, smooth, lump], signal)["checks"]["background_fit"]["passed"] is False


def test_the_spurious_signal_is_that_of_a_fit_to_the_true_background():
    """The truth is the function of one order more, whose bend the sidebands measure."""
    x = (np.arange(40) - 19.5) / 20
    truth = 5000 * np.exp(-0.5 * x - 0.1 * x**2)
    masses = np.repeat(90 + 20 * x, truth.round().astype(int))
    peak = np.diff(stats.norm.cdf(EDGES, 91.2, 1.5))
    fit = optimize.least_squares(
        lambda p: (np.exp(p[1] + p[2] * x) + p[0] * peak - truth) / truth**0.5, [0, 8, 0]
    )
    error = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
    check = counted(masses)["checks"]["spurious_signal"]
    template = check["details"]["templates"]["one order more"]
    assert template["n_signal"] == pytest.approx(fit.x[0], rel=0.05)
    assert check["passed"] is False and check["raw"] == pytest.approx(fit.x[0] / error, rel=0.15)
    assert "background.order to 2" in check["summary"]


def test_one_heavy_event_among_a_thousand_fails():
    given = samples(1, 1000, 0, 3000)
    light = checks(given, weight=expression("exp(0.5 * x1)"))["largest_event"]
    given["data"].loc[given["data"].m.idxmin(), "x1"] = 6.6
    heavy = checks(given, weight=expression("exp(0.5 * x1)"))["largest_event"]
    assert light["passed"] and heavy["passed"] is False
    assert heavy["raw"] == pytest.approx(0.37, abs=0.06)


@pytest.mark.parametrize(("true", "passed"), [(3.0, False), (3.69, True), (5.0, True)])
def test_the_asymptotics_fail_only_where_they_overstate_z_beyond_the_error(true, passed):
    assert asymptotics(Calibrated(4.0, true, 0.02, 0, 0, 1000, 0), 0.3, "").passed is passed


def test_an_odd_last_bin_of_the_control_sample_is_no_peak():
    control = events(np.random.default_rng(5), 100_000)
    last = control[control.m > 109][:12].assign(r=40.0)
    tables = {**GIVEN, "control": pd.concat([control[control.m < 109], last])}
    assert checks(tables, weight=expression("r**0.5"))["sculpting_control"]["passed"]


def test_advice_does_not_ask_for_what_is_set():
    weight = {"method": "histogram", "variables": ["x1 + m / 15"]}
    said = [
        for_sculpting(load_config(config(weight=weight | {"decorrelate": on})).shared)
        for on in (False, True)
    ]
    assert ["weight.decorrelate" in text for text in said] == [True, False]
    logarithmic = load_config(config(weight=expression("r", transform="log"))).shared
    assert "transform" not in for_the_tail(logarithmic, 1.0)


def test_thresholds_change_no_weight_and_no_number():
    given, weight = samples(2, 4000, 50, 4000), {"variables": ["x1", "x2", "x3"]}
    strict = {"largest_event": 1e-4, "weight_tail": 1e4, "mass_independence": 1e-6, "sculpting": 1}
    one, other = (
        run(config(weight=weight, checks=limits), unblind=True, **given) for limits in ({}, strict)
    )
    assert one.weight.sha256 == other.weight.sha256
    for kind in ("expected", "observed"):
        ours, theirs = (r.results["methods"]["continuous"][kind] for r in (one, other))
        assert ours == theirs
    assert other.results["checks"]["sculpting"]["passed"] is False
    assert [c["raw"] for c in one.results["checks"].values()] == [
        c["raw"] for c in other.results["checks"].values()
    ]


@pytest.mark.parametrize(("second", "passed"), [(91.2, True), (92.4, False)])
def test_channels_are_tested_for_one_mass(second, passed):
    rng = np.random.default_rng(0)
    data = {
        name: {"m": np.r_[events(rng, 10_000).m, rng.normal(mass, 1.5, 1000)]}
        for name, mass in (("a", 91.2), ("b", second))
    }
    signal = {"peak": {"mass": 91.2, "width": 1.5, "float": ["mass"]}, "expected_yield": 1000}
    settings = config(signal=signal, weight={"method": "none"}, channels={"a": {}, "b": {}})
    results = run(settings, data=data, unblind=True).results
    a, b = (c["methods"]["unweighted"]["observed"]["peak"] for c in results["channels"].values())
    pull = (a["mass"] - b["mass"]) / np.hypot(a["mass_error"], b["mass_error"])
    check = results["checks"]["mass_compatibility"]
    assert check["passed"] is passed
    assert np.sqrt(check["raw"]) == pytest.approx(abs(pull), rel=0.08, abs=0.05)
    assert check["details"]["mass"] == pytest.approx({"a": a["mass"], "b": b["mass"]}, abs=0.01)


def test_a_window_that_was_cut_out_cannot_be_unblinded():
    masses = GIVEN["data"].m
    with pytest.raises(pw.InputError, match=r"mass\.window holds no event"):
        counted(masses[(masses < WINDOW[0]) | (masses >= WINDOW[1])], unblind=True)


def test_the_fit_under_the_peak_survives_a_deficit_that_would_make_a_variance_negative():
    kernel = kernel_of(workspace(injected=0, weight=lambda events: events.r))
    (signal, its_variance), (background, variance) = kernel.signal_and_background(kernel.at(0.0))
    y = background - 1.5 * np.min(variance / its_variance.clip(1e-9)) * signal
    window = (EDGES[1:] > 86) & (EDGES[:-1] < 97)
    check = peak_fit(kernel, y, np.zeros((1, len(y))), window, 0.001, "")
    assert (y > 0).all() and 0 <= check.value <= 1
