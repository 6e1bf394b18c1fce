"""A slice of benchmarks/crossed.py: `run`, the public calls and the reference agree. Synthetic."""

import itertools

import pytest
from crossed_analyses import (
    FEATURES,
    SYSTEMATICS,
    WHOLE_SWEEP,
    Analysis,
    about,
    examine,
    features_of,
    misfits,
    public_numbers,
    reference_numbers,
    reference_with_effort,
    with_two_functions,
)
from reference import Reference

import peakweight as pw

SLICE = {
    "every systematic": {*SYSTEMATICS, "simulated_component", "cross_section", "from_peak"},
    "channels": {"channels", "classes", "peak_component", "normalisation", "kappa", "argus"}
    | {"periods", "calibration"},
    "histograms": {"histograms", "classes", "simulated_component", "mass_resolution", "sample"},
    "few events": {"histograms", "few_events", "channels", "formula", "mass_scale", "variable"},
    "an envelope": {"histograms", "envelope", "few_events", "event_weight"},
    "a floating peak": {"histograms", "pure_peak", "threshold", "floating_mass", "floating_tail"},
    "a wide mass scale": {"histograms", "wide_mass_scale"},
    "a step": {
        "histograms",
        "many_events",
        "step_component",
        "floating_component",
        "floating_width",
    },
    "an unfolding": {"differential", "unfolding", "variable", "normalisation"},
    "two processes": {"histograms", "strengths", "processes", "kappa"},
}


def test_the_slice_has_every_feature_and_the_whole_sweep_every_pair():
    assert set().union(*SLICE.values()) == set(FEATURES)
    drawn = list(map(features_of, range(WHOLE_SWEEP)))
    for pair in itertools.combinations(FEATURES, 2):
        assert sum(set(pair) <= features for features in drawn) >= 10, pair


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SLICE)))
def test_an_analysis_agrees_with_the_reference(seed, name):
    sizes = examine(seed, SLICE[name], ["continuous"], "asymptotic" if seed else "auto")
    assert len(sizes) >= 5 and not {key: size for key, size in sizes.items() if not size < 1}


def test_the_comparison_sees_an_error_of_three_percent():
    workspace = Analysis.drawn(1, {"histograms"}).built()
    right = public_numbers(workspace, calculator="asymptotic")
    wrong = right | {key: 1.03 * right[key] for key in ("limit", "n_signal_error")}
    sizes = misfits(wrong, reference_numbers(workspace, wrong, few_events=False))
    assert {key for key, size in sizes.items() if size > 1} == {"limit", "n_signal_error"}


def test_a_fit_that_empties_a_bin_leaves_no_negative_count_in_its_asimov_data():
    """Such a count made the Asimov fits fail, and the expected limit came out at 0.01 events."""
    workspace = with_two_functions(
        Analysis.drawn(
            48,
            {
                "histograms",
                "few_events",
                "envelope",
                "classes",
                "mass_resolution",
                "event_weight",
                "sample",
            },
        ).built()
    )
    limit = pw.limit(workspace, calculator="asymptotic")
    assert Reference(workspace).expected_cls(limit.expected_limit[2], 0) == pytest.approx(
        0.05, 0.05
    )


@pytest.mark.filterwarnings("ignore:.*the shifted count is negative")
def test_an_interval_passes_a_second_minimum_that_empties_a_bin():
    """With few events and a wide mass scale, a deficit at another mass fits as well as the peak."""
    workspace = about(Analysis.drawn(613, features_of(613)).built(), "mu_high")
    low, high = pw.fit(workspace).mu_interval
    reference = reference_with_effort(workspace, 1)
    assert reference.deviation(-0.39) < 0.5
    assert [reference.deviation(mu) for mu in (low, high)] == pytest.approx([1, 1], abs=0.03)
