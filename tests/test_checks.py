"""Each check passes on a sound analysis, and fails on one with the fault that it looks for."""

import numpy as np
import pandas as pd
import pytest
from support import WINDOW, cli, config, events, frozen, on_disk, run, samples

import peakweight as pw
from peakweight._analysis.validation import Validator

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


def test_a_wild_weight_fails_the_tail_checks_and_the_asymptotics():
    found = checks(samples(1, 5000, 50), weight=expression("r", alpha=1.5), background={"order": 1})
    assert all(
        found[name]["passed"] is False for name in ("weight_tail", "largest_event", "asymptotics")
    )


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
