import itertools

import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import EDGES, WINDOW, events, samples

import peakweight as pw
from peakweight._spectra.families import fit_curve, rising_orders
from peakweight._spectra.kappa_errors import kappa_shifts, relative_covariance
from peakweight._spectra.moments import Templates
from peakweight._spectra.peaks import smoothed
from peakweight._toys.controlled import Controlled

DATA, SIGNAL = samples(background=50_000, injected=400).values()
G = np.random.default_rng(1).choice([-2.0, 2.0], len(SIGNAL), p=[0.2, 0.8])
MOMENTS = pw.Moments(EDGES).fill(SIGNAL.m, SIGNAL.r, event_weight=G)
OPTIONS = {"expected_yield": 400, "window": WINDOW, "unblind": True}


def filled(table, weight, storage="weight"):
    return hist.Hist(hist.axis.Regular(40, 70, 110), storage=storage).fill(table.m, weight=weight)


@given(st.integers(0, len(SIGNAL)))
def test_moments_add_across_chunks(split):
    parts = (slice(split), slice(split, None))
    total = sum(pw.Moments(EDGES).fill(SIGNAL.m[p], SIGNAL.r[p], event_weight=G[p]) for p in parts)
    assert total.second.values() == pytest.approx(
        np.histogram(SIGNAL.m, EDGES, weights=G * SIGNAL.r**2)[0], abs=1e-6
    )
    assert total.first.variances() == pytest.approx(
        np.histogram(SIGNAL.m, EDGES, weights=(G * SIGNAL.r) ** 2)[0], abs=1e-5
    )


def test_every_kind_of_histogram_gives_the_same_workspace(tmp_path):
    MOMENTS.save(tmp_path / "signal.root")
    with uproot.recreate(tmp_path / "data.root") as file:
        file["y"] = filled(DATA, DATA.r**0.5)
    signal = pw.Moments(EDGES).fill(SIGNAL.m, SIGNAL.r**0.5, event_weight=G)
    external = pw.Moments.from_histograms(
        count=filled(SIGNAL, G),
        first=filled(SIGNAL, G * SIGNAL.r**0.5),
        second=filled(SIGNAL, G * SIGNAL.r),
    )
    assert pw.Moments.load(tmp_path / "signal.root").second == MOMENTS.second
    with uproot.open(tmp_path / "data.root") as file:
        pairs = [(pw.Moments(EDGES).fill(DATA.m, DATA.r**0.5), signal), (file["y"], external)]
        ours, theirs = (pw.fit(pw.build_workspace(*pair, **OPTIONS)) for pair in pairs)
    assert (theirs.n_signal, theirs.n_signal_error) == pytest.approx(
        (ours.n_signal, ours.n_signal_error), rel=1e-3
    )


def test_the_mistakes_with_variances_are_refused():
    with pytest.raises(pw.InputError, match="sum of squared weights"):
        pw.build_workspace(filled(DATA, DATA.r, "double"), MOMENTS, **OPTIONS)
    with pytest.raises(pw.InputError, match="sum of squared weights"):
        pw.build_workspace(filled(DATA, None), MOMENTS, **OPTIONS)
    first = filled(SIGNAL, G * SIGNAL.r)
    with pytest.raises(pw.InputError, match="not t2"):
        pw.build_workspace(filled(DATA, DATA.r), first, **OPTIONS)
    with pytest.raises(pw.InputError, match="statistical error"):
        pw.Moments.from_histograms(
            count=filled(SIGNAL, G), first=first, second=filled(SIGNAL, (G * SIGNAL.r) ** 2)
        )
    with pytest.raises(pw.InputError, match="weight: 1 values are negative"):
        pw.Moments(EDGES).fill([80, 90], [1, -1])


def test_negative_event_weights_recover_the_injected_yield():
    """The negative events are background-like, so ignoring their sign would bias the yield."""
    rng, model = np.random.default_rng(2), Controlled(1e6, 1000, 40)
    true, spoilt, cancel = (
        events(rng, n, s) for n, s in ((300_000, True), (100_000, False), (100_000, False))
    )
    law = model.population()
    data = filled(DATA, 0.0)
    data[...] = np.c_[law.rates @ law.w**0.5, law.rates @ law.w]

    def fitted(sign):
        signal = sum(
            pw.Moments(EDGES).fill(e.m, e.r**0.5, event_weight=g)
            for e, g in ((true, 1), (spoilt, 1), (cancel, sign))
        )
        return pw.fit(pw.build_workspace(data, signal, **OPTIONS)).n_signal

    assert fitted(-1) == pytest.approx(1000, rel=0.01)
    assert fitted(+1) > 1500


@pytest.mark.parametrize("kind", ["weight", "cut", "categories"])
def test_kappas_width_is_the_spread_over_simulated_samples(kind):
    rng, worth = (
        np.random.default_rng(3),
        np.array([0.3, 1.0, 4.0] if kind == "categories" else [1.0]),
    )
    values, widths = [], []
    for _ in range(300):
        x, g = rng.gamma(2, 1, 1000), rng.choice([-1.0, 1.5], 1000, p=[0.1, 0.9])
        weights = {
            "weight": [x],
            "cut": [x > 2],
            "categories": [x < 1, (x >= 1) & (x < 3), x >= 3],
        }[kind]
        kappa = np.array([g @ w for w in weights]) / g.sum()
        values.append(worth @ kappa)
        # An event belongs to one category only, but a cut's channel also counts those it fails.
        rows = weights if kind == "categories" else [slice(None)]
        channels = [
            pw.Moments([0, 1]).fill(0.5, w[r], event_weight=g[r])
            for w, r in zip(weights, rows, strict=True)
        ]
        # A weak signal, whose regions count by their information alone.
        shifts = kappa_shifts(relative_covariance(channels), 1e-6 * worth * kappa)
        widths.append(worth @ (kappa * shifts))
    assert np.mean(widths) == pytest.approx(np.std(values), rel=0.1)


def in_classes(dataset, classes, mass, weight, filled=None):
    axes = (
        hist.axis.StrCategory(["data", "signal"], name="dataset"),
        hist.axis.IntCategory(range(6), name="class"),
        hist.axis.Variable(EDGES, name="mass"),
    )
    filled = filled or {k: hist.Hist(*axes, storage="weight") for k in ("count", "first", "second")}
    for histogram in filled.values():
        histogram.fill(dataset, classes, mass, weight=weight)
    return filled


@pytest.mark.parametrize(("simulated", "common"), [(240, 0.0), (2400, 0.05)])
def test_one_kappa_gives_a_large_peak_the_error_of_all_its_categories_shares(simulated, common):
    """The data measure each share better than the simulation does. Least squares has them all."""
    signal, background, centres = 50_000, 1000, (EDGES[1:] + EDGES[:-1]) / 2
    shares = np.array([1, 1, 2, 4, 8, 14]) / 30
    shape = np.diff(stats.norm.cdf(EDGES, 90, 2))
    peaks = signal * np.outer(shares, shape)
    counts = np.round(peaks + background).astype(int).ravel()
    classes = np.repeat(np.repeat(range(6), len(centres)), counts)
    filled = in_classes("data", classes, np.repeat(np.tile(centres, 6), counts), 1.0)
    classes = np.repeat(range(6), np.round(simulated * shares).astype(int))
    workspace = pw.build_workspace(
        in_classes("signal", classes, np.resize([88.1, 91.9], simulated), 1.0, filled),
        "signal",
        peak=pw.Peak("gaussian", 90, 2),
        background=pw.Smooth(order=1),
        kappa_uncertainty=common,
        **OPTIONS | {"expected_yield": signal, "window": (80, 100)},
    )
    of_shares = (np.diag(shares) - np.outer(shares, shares)) / simulated
    of_shares += common**2 * np.outer(shares, shares)
    covariance = np.diag(counts) + signal**2 * np.kron(of_shares, np.outer(shape, shape))
    design = np.c_[peaks.ravel(), np.kron(np.eye(6), np.vander(centres, 2))]
    error = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[0, 0] ** 0.5
    assert pw.fit(workspace).mu_error == pytest.approx(error, rel=0.01)


def test_simulated_backgrounds_beside_a_function():
    rng = np.random.default_rng(4)
    peaking = events(rng, 400_000, True, peak=80)
    template = pw.Simulated(pw.Moments(EDGES).fill(peaking.m, peaking.r**0.5), events=3000)
    more = events(rng, 3000, True, peak=80)
    data = pw.Moments(EDGES).fill(DATA.m, DATA.r**0.5).fill(more.m, more.r**0.5)
    signal = pw.Moments(EDGES).fill(SIGNAL.m, SIGNAL.r**0.5)
    both = pw.build_workspace(
        data, signal, background={"peak": template, "rest": pw.Smooth()}, **OPTIONS
    )
    with pytest.warns(pw.PeakweightWarning, match="poor fit to the sidebands"):
        alone = pw.build_workspace(data, signal, **OPTIONS)
    fits = [pw.fit(workspace, goodness_of_fit=True) for workspace in (both, alone)]
    assert abs(fits[0].n_signal - 400) < 2.5 * fits[0].n_signal_error
    assert fits[0].goodness_of_fit > 0.01 > fits[1].goodness_of_fit


def test_a_small_background_simulation_brings_its_noise_and_the_anchor_follows_its_fit():
    simulated, edges = events(np.random.default_rng(5), 20_000), EDGES[::4]
    free = [{"name": "k", "type": "normfactor", "data": None}]
    data, signal, background = (
        pw.Moments(edges).fill(e.m, e.r**0.5) for e in (DATA, SIGNAL, simulated)
    )
    spec = pw.build_workspace(
        data, signal, background=pw.Simulated(background, modifiers=free), **OPTIONS
    )
    moment, _, noise = spec["channels"][0]["samples"][1]["modifiers"]
    assert noise["data"] == pytest.approx(np.sqrt(background.first.variances()))
    assert moment["data"]["anchor"] == pytest.approx([2.5] * 10, rel=0.02)
    native, plain = pw.fit(spec), pw.fit(pw.to_histfactory(spec))
    assert (plain.mu, plain.mu_error) == pytest.approx((native.mu, native.mu_error), rel=0.01)


@pytest.mark.parametrize(
    ("family", "order", "density"),
    [
        ("exppoly", 2, lambda m: 1e6 * np.exp(-0.1 * m + 3e-4 * m**2)),
        ("powerlaw", 1, lambda m: 1e12 * m**-4.5),
        ("bernstein", 2, lambda m: 100 + (m - 115) ** 2),
    ],
)
def test_families_are_integrated_over_uneven_bins(family, order, density):
    edges = np.array([70, 71, 73, 78, 80, 86, 97, 98, 101, 105, 110.0])
    counts = np.array([integrate.quad(density, a, b)[0] for a, b in itertools.pairwise(edges)])
    use = np.arange(10) != 5
    assert fit_curve(pw.Smooth(family), order, edges, counts * use, use).values == pytest.approx(
        counts, rel=1e-5
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_f_test_finds_the_order(order):
    x, rng = np.linspace(-1, 1, 40), np.random.default_rng(order)
    rate = 1e4 * np.exp(np.polynomial.legendre.legval(x, [0, -0.5, 0.2, 0.05][: order + 1]))
    found = [
        rising_orders(pw.Smooth(), 8, EDGES, rng.poisson(rate).astype(float), rate > 0)[-1].order
        for _ in range(60)
    ]
    assert min(found) == order
    assert np.mean(np.array(found) > order) < 0.15


@pytest.mark.parametrize(
    ("shape", "cdf"),
    [
        ("dscb", stats.crystalball(1.2, 4, 91, 1.5).cdf),
        (
            "double_gaussian",
            lambda m: 0.7 * stats.norm.cdf(m, 91, 1.2) + 0.3 * stats.norm.cdf(m, 91, 3),
        ),
    ],
)
def test_fitted_peaks_recover_their_shape_from_noise(shape, cdf):
    truth = np.diff(cdf(EDGES)) / (cdf(110) - cdf(70))
    noisy = np.random.default_rng(6).poisson(truth * 1e5) / 1e5
    fitted = smoothed(Templates(noisy, 2 * noisy, noisy / 1e5), EDGES, shape)
    assert fitted.t1 == pytest.approx(truth, abs=0.002)
    assert fitted.t2 == pytest.approx(2 * fitted.t1)


def test_a_shape_that_cannot_fit_the_signal_is_reported():
    twin = np.diff(0.6 * stats.norm.cdf(EDGES, 85, 1) + 0.4 * stats.norm.cdf(EDGES, 95, 1))
    signal = pw.Moments(EDGES).fill(EDGES[:-1], event_weight=twin)
    signal.first.view().variance = 0
    with pytest.warns(pw.PeakweightWarning, match="fits the signal poorly"):
        pw.build_workspace(pw.Moments(EDGES).fill(DATA.m), signal, signal_shape="dscb", **OPTIONS)


def test_masked_events_and_the_upper_edge_are_left_out():
    mass = np.ma.array([80.0, 90.0, 109.9, 110.0], mask=[False, True, False, False])
    assert pw.Moments(EDGES).fill(mass).count.values().sum() == 2
