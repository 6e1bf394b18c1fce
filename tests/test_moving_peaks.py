"""A peak as a function of its parameters, against scipy's fits and pyhf. All synthetic."""

import copy
import pickle

import cabinetry
import numpy as np
import pyhf
import pytest
from crossed_analyses import reference_with_effort
from reference import Reference
from scipy import integrate, optimize, special, stats
from support import kernel_of, quietly, run

import peakweight as pw
from peakweight._jobs.run.comparison import envelope_of
from peakweight._spectra.lineshapes import shares
from peakweight._workspaces.workspace import spec_of

pytestmark = pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")
EDGES, WINDOW = np.linspace(100, 160, 61), (113, 137)


def even(n):
    """Evenly spaced quantiles, for samples with no noise."""
    return (np.arange(n) + 0.5) / n


def falling(u):
    return 100 - 35 * np.log1p(u * np.expm1(-60 / 35))


def bump(n, mass=125.0, width=1.6):
    return mass + width * special.ndtri(even(n))


def spectrum(*peaks, background=20_000, seed=None):
    u = even(background) if seed is None else np.random.default_rng(seed).random(background)
    return np.concatenate([falling(u), *peaks])


def built(masses, signal, events=1000, order=1, others=None, **options):
    return pw.build_workspace(
        pw.Moments(EDGES).fill(masses),
        signal,
        expected_yield=events,
        background={"background": pw.Smooth(order=order), **(others or {})},
        window=WINDOW,
        unblind=True,
        **options,
    )


def observed(masses, signal, simulated=None, bins=60, **more):
    config = {
        "mass": {"expression": "m", "range": [100, 160], "bins": bins, "window": list(WINDOW)},
        "signal": signal,
        "weight": {"method": "none"},
        "background": {"order": 1},
        "cache": False,
    }
    tables = {"data": {"m": masses}} | ({} if simulated is None else {"signal": {"m": simulated}})
    results = run(config | more, unblind=True, **tables).results
    return results["methods"]["unweighted"]["observed"] | {"warnings": results["warnings"]}


def gaussian(mass=125.0, width=1.6, *floating):
    return pw.Peak("gaussian", mass, width, floating)


@pytest.mark.parametrize("n", [0.3, 1.0, 1 + 1e-9])
def test_a_crystal_ball_with_a_small_power_is_its_density_in_the_range(n):
    def density(m):
        z = (m - 125) / 2
        return np.exp(-z * z / 2) if z > -1.2 else np.exp(-0.72) * (1 - 1.2 / n * (z + 1.2)) ** -n

    areas = np.array([integrate.quad(density, low, low + 1)[0] for low in EDGES[:-1]])
    peak = pw.Peak("dscb", 125, 2, alpha_low=1.2, n_low=n, alpha_high=9)
    assert shares(peak, EDGES) == pytest.approx(areas / areas.sum(), rel=1e-6, abs=1e-12)


def test_an_erfc_is_a_falling_step():
    areas = [integrate.quad(stats.norm(120, 3).sf, low, low + 1)[0] for low in EDGES[:-1]]
    expected = np.array(areas) / np.sum(areas)
    assert shares(pw.Peak("erfc", 120, 3), EDGES) == pytest.approx(expected, rel=1e-6, abs=1e-14)


def weighted_with_everything(peak, likelihood="shifted-poisson", **options):
    """The weight favours the peak's core, so t2 has another shape than t1."""
    rng = np.random.default_rng(1)

    def moments(m, w):
        return pw.Moments(EDGES).fill(m, w)

    w = rng.gamma(4, 0.5, 30_000)
    m = 125 + rng.normal(0, 1, len(w)) * 2.5 / np.sqrt(w)
    data = moments(
        np.r_[falling(rng.random(20_000)), m[:3000] + 0.7],
        np.r_[rng.gamma(2, 0.5, 20_000), w[:3000]],
    )
    variations = {
        "scale": (moments(m + 2.0, w), moments(m - 1.2, w)),
        "tilt": (moments(125 + 1.1 * (m - 125), w**1.1), None),
    }
    return pw.build_workspace(
        data, moments(m, w), expected_yield=3000, window=WINDOW, unblind=True, peak=peak,
        variations=variations, likelihood=likelihood, **options,
    )  # fmt: skip


def every_parameter(shape, **values):
    return pw.Peak(shape, 125, 1.6, list(pw.Peak(shape, 125, 1.6, **values).parameters), **values)


PER_BIN = {"signal_modifiers": [{"name": "bins", "type": "staterror", "data": [0.1] * 60}]}
MODELS = {
    "template": (None, "gaussian", {}),
    "per-bin factors": (None, "shifted-poisson", PER_BIN),
    "dscb": (every_parameter("dscb", n_low=1.0), "shifted-poisson", {}),
    "voigtian": (every_parameter("voigtian", gamma=1.0), "gaussian", {}),
    "double gaussian": (every_parameter("double_gaussian"), "shifted-poisson", {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_pyhf_and_the_reference_have_one_likelihood(name):
    peak, likelihood, options = MODELS[name]
    workspace = weighted_with_everything(
        peak, likelihood, adjustments={"peak_holding": False}, **options
    )
    kernel, reference = kernel_of(workspace), Reference(workspace).models[0]
    pars = kernel.inits + 1.3 * np.isin(kernel.names, ["scale", "tilt"])
    for key, value in (peak.parameters if peak else {}).items():
        pars[kernel.names.index(f"peak_{key}" + "_weighted" * (key not in ("mass", "gamma")))] = (
            value
        )
    values = dict(zip(kernel.names, pars, strict=True))
    model = pickle.loads(pickle.dumps(workspace.model()))
    ordered = np.array([values[key] for key in model.config.par_names])

    mean, variance = kernel.moments(pars)
    by_reference = reference.moments(reference.spectra[0], values)
    assert mean == pytest.approx(by_reference[0], rel=2e-5)
    assert likelihood != "gaussian" or variance == pytest.approx(by_reference[1], rel=2e-5)
    assert model.expected_actualdata(ordered) == pytest.approx(mean, rel=1e-9)
    assert model.variance(ordered) == pytest.approx(variance, rel=1e-9)
    batch = workspace.model(batch_size=2).expected_actualdata(
        [ordered, model.config.suggested_init()]
    )
    assert batch[0] == pytest.approx(mean, rel=1e-9)

    # jax differentiates the pyhf model by itself, which checks the kernel's own derivatives.
    jax = pytest.importorskip("jax")
    data = workspace.data(model)
    counts = kernel.counts(np.array(data[:60])[:, None])
    gradient = kernel.objective(pars[:, None], counts, kernel.auxdata[:, None], slopes=True)[1]
    pyhf.set_backend("jax")
    traced = workspace.model()
    slopes = jax.jit(jax.grad(lambda p: -traced.logpdf(p, jax.numpy.array(data))[0]))(ordered)
    expected = dict(zip(model.config.par_names, np.asarray(slopes), strict=True))
    assert gradient[:, 0] == pytest.approx([expected[k] for k in kernel.names], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("formula", [False, True])
@pytest.mark.parametrize(("bins", "width"), [(120, 1.0), (30, 0.5)])
def test_a_mass_scale_of_many_resolutions_finds_the_peak(formula, bins, width):
    """The bins of the second case are four widths wide, so the template needs finer ones."""
    signal = {"expected_yield": 1000} | ({"peak": {"mass": 125, "width": width}} if formula else {})
    scale = {"name": "scale", "type": "mass_scale", "size": 5 * width / 125}
    true_mass = 125 - 7.3 * width
    data = spectrum(bump(1000, true_mass, width * true_mass / 125))
    result = observed(data, signal, bump(100_000, 125, width), bins, systematics=[scale])
    assert result["n_signal"] == pytest.approx(1000, abs=0.1 * result["n_signal_error"])
    assert result["limit"] == pytest.approx(1000 + 1.645 * result["n_signal_error"], rel=0.01)


def test_a_template_moves_in_t2_as_in_t1_and_takes_s_along():
    plain = weighted_with_everything(None)
    model = plain.model()
    pars, names = np.array(model.config.suggested_init()), model.config.par_names
    pars[[names.index("scale"), names.index("tilt")]] = 0
    without = np.where(np.array(names) == "mu", 0, pars)
    moved = np.where(np.array(names) == "scale", 1.5, pars)  # by three bins
    for moment in (model.expected_actualdata, model.variance):
        nominal, shifted = moment(pars) - moment(without), moment(moved) - moment(without)
        assert shifted[3:] == pytest.approx(nominal[:-3], abs=0.015 * nominal.max())
    scale = np.array(plain["channels"][0]["weighted"]["scale"])[22:30]
    best = np.array(model.config.suggested_init())
    t1, t2 = (m(best) - m(without) for m in (model.expected_actualdata, model.variance))
    assert scale == pytest.approx(t2[22:30] / t1[22:30], rel=0.04)


@pytest.mark.parametrize("kind", ["mass_scale", "variable"])
def test_a_mass_systematic_adds_to_a_floating_masss_error_and_leaves_the_yield(kind):
    data, simulated = spectrum(bump(3000, 125.6), seed=3), bump(20_000, 125, 1.2)
    signal = {"expected_yield": 3000, "peak": {"mass": 125, "width": 1.6, "float": "mass"}}
    given = {"size": 0.02} if kind == "mass_scale" else {"up": {"m": "m + 2.512"}}
    alone = observed(data, signal, simulated)
    both = observed(data, signal, simulated, systematics=[{"name": "e", "type": kind} | given])
    assert both["n_signal"] == pytest.approx(alone["n_signal"], abs=0.02 * alone["n_signal_error"])
    expected = np.hypot(alone["peak"]["mass_error"], 0.02 * 125.6)
    assert both["peak"]["mass_error"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("mass", "width"), [(116, 1.6), (125, 0.2), (133, 9), (118, 0.4)])
def test_a_peak_is_found_from_a_poor_start(mass, width):
    data = spectrum(bump(700, 126), seed=1)
    good, poor = (built(data, gaussian(*p, "mass", "width")) for p in ((126, 1.6), (mass, width)))
    assert pw.fit(poor).peaks["signal"] == pytest.approx(pw.fit(good).peaks["signal"], rel=1e-3)
    assert pw.limit(poor).observed_limit == pytest.approx(pw.limit(good).observed_limit, rel=1e-3)
    assert not poor.adjustments


def test_background_alone_is_seldom_placed_and_a_weak_peak_mostly_is():
    """At the given mass, 2 sigma is reached 2.3% of the time. The search may double that."""

    def placed(events, seed):
        rng = np.random.default_rng([5, seed])
        data = spectrum(rng.normal(125.5, 1.6, rng.poisson(events)), seed=seed)
        return not built(data, gaussian(125, 1.6, "mass")).adjustments

    assert sum(placed(0, seed) for seed in range(40)) <= 6
    assert sum(placed(200, seed) for seed in range(20)) >= 17  # 4 sigma


def test_only_the_absent_component_is_held_and_it_is_named():
    others = {
        "absent": gaussian(150, 1.6, "mass", "width"),
        "seen": gaussian(108, 1, "mass", "width"),
    }
    data = spectrum(bump(3000, 126.5, 2.1), bump(1500, 106.5, 1.3))
    workspace = built(data, gaussian(125, 1.6, "mass", "width"), others=others)
    peaks = pw.fit(workspace).peaks
    fitted = [(peaks[name]["mass"], peaks[name]["width"]) for name in ("signal", "seen", "absent")]
    assert np.array(fitted) == pytest.approx(
        np.array([(126.5, 2.1), (106.5, 1.3), (150, 1.6)]), abs=0.01
    )
    (adjustment,) = workspace.adjustments
    assert "'absent'" in adjustment["summary"] and peaks["absent"]["held"] == ["mass", "width"]


def test_combined_workspaces_share_the_mass_and_release_a_held_one():
    settings = {"a": (2000, 124.5, 2.4), "b": (2000, 125.2, 1.2), "weak": (20, 125.0, 1.6)}
    parts = [
        built(spectrum(bump(n, mass, width)), gaussian(mass + 0.3, 1.5, "mass", "width"), n).rename(
            channels={"weighted": name}
        )
        for name, (n, mass, width) in settings.items()
    ]
    alone = [pw.fit(part).peaks["signal"] for part in parts]
    assert alone[2]["held"] == ["mass", "width"]
    together = pw.fit(pw.Workspace.combine(pw.Workspace.combine(*parts[:2]), parts[2])).peaks[
        "signal"
    ]
    weights = [peak["mass_error"] ** -2 for peak in alone[:2]]
    mean = np.average([peak["mass"] for peak in alone[:2]], weights=weights)
    assert together["mass"] == pytest.approx(mean, abs=0.3 * together["mass_error"])
    assert together["mass_error"] == pytest.approx(sum(weights) ** -0.5, rel=0.05)
    a, b, weak = together["channels"].values()
    assert (a["width"], b["width"]) == pytest.approx((2.4, 1.2), rel=0.05)
    assert weak["held"] == ["width"] and weak["mass"] == together["mass"]


def test_a_floating_tail_is_fitted_and_one_that_is_absent_is_held():
    true = pw.Peak("dscb", 125, 1.6, alpha_low=1.0, n_low=3, alpha_high=9)
    counts = np.round(1e5 * shares(true, EDGES)).astype(int)
    data = spectrum(np.repeat(EDGES[:-1] + 0.5, counts))
    start = pw.Peak("dscb", 125, 1.6, ["alpha_low", "n_low", "alpha_high"], alpha_high=2)
    fit = pw.fit(built(data, start, 1e5))
    peak = fit.peaks["signal"]
    for key in ("alpha_low", "n_low"):
        assert peak[key] == pytest.approx(getattr(true, key), abs=0.3 * peak[f"{key}_error"])
    assert peak["alpha_high"] > 3.5 and fit.n_signal == pytest.approx(
        1e5, abs=0.3 * fit.n_signal_error
    )


@pytest.mark.parametrize("seed", [2, 3, 10])
def test_the_fit_with_no_signal_is_the_convex_minimum_under_a_nearly_pure_peak(seed):
    rng = np.random.default_rng(seed)
    data = np.r_[
        rng.normal(142, 4, 14), rng.uniform(100, 160, 4), 125 + 1.8 * rng.standard_t(1.2, 130)
    ]
    simulated = pw.Moments(EDGES).fill(125 + 1.8 * rng.standard_t(1.2, 200_000))
    workspace = built(data, simulated, 100, order=3)
    y, design = np.histogram(data, EDGES)[0], np.vander(np.linspace(-1, 1, 60), 4)
    null = optimize.minimize(lambda p: special.kl_div(y, np.exp(design @ p)).sum(), np.zeros(4)).fun
    expected = np.sqrt(2 * (null - reference_with_effort(workspace, 1).best[0]))
    z = pw.significance(workspace, calculator="asymptotic").observed_significance
    assert z == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("background", "events", "floating"), [(20_000, 300, True), (100, 300, False), (400, 400, True)]
)
def test_stock_cabinetry_fits_the_plain_form_whose_difference_is_stated(
    background, events, floating
):
    peak = gaussian(125, 1.6, *["mass", "width"] * floating)
    workspace = built(spectrum(bump(events, 125.4), background=background), peak, events, order=2)
    ours, z = pw.fit(workspace), Reference(workspace).significance()
    with (
        pytest.warns(pw.PeakweightWarning, match="This form has.*limit of")
        if events > background / 2
        else quietly()
    ):
        model, data = cabinetry.model_utils.model_and_data(pw.to_histfactory(workspace))
    stock, poi = cabinetry.fit.fit(model, data), model.config.poi_index
    assert stock.bestfit[poi] == pytest.approx(ours.mu, abs=0.03 * ours.mu_error)
    assert stock.uncertainty[poi] == pytest.approx(ours.mu_error, rel=0.02)
    assert 0.9 * z < cabinetry.fit.significance(model, data).observed_significance < 1.005 * z


def test_both_engines_agree_on_a_floating_peak_with_a_mass_systematic():
    simulated, up = (pw.Moments(EDGES).fill(bump(50_000, mass)) for mass in (125, 125.3))
    options = {"peak": gaussian(125, 1.6, "mass", "width"), "variations": {"scale": (up, None)}}
    workspace = built(spectrum(bump(900, 126, 2.0), seed=4), simulated, **options)
    native, minuit = (pw.fit(workspace, engine=engine) for engine in ("native", "cabinetry"))
    assert minuit.engine == "cabinetry"
    assert minuit.peaks["signal"] == pytest.approx(native.peaks["signal"], rel=0.01)
    assert (minuit.mu, minuit.mu_error) == pytest.approx((native.mu, native.mu_error), rel=0.01)


def with_a_deficit_and_an_excess(missing, family):
    """Both lie one sigma of the mass scale away, and between their yields the profile is high."""
    data = spectrum(bump(135, 129, 1.0))
    data = np.delete(data, np.searchsorted(data[:20_000], bump(missing, 121, 1.0)))
    simulated, up = (pw.Moments(EDGES).fill(bump(200_000, mass, 1.0)) for mass in (125, 129))
    return pw.build_workspace(
        pw.Moments(EDGES).fill(data),
        simulated,
        expected_yield=100,
        background={"background": pw.Smooth(family=family, order=1)},
        window=WINDOW,
        unblind=True,
        variations={"scale": (up, None)},
    )


@pytest.mark.parametrize("family", ["exppoly", "envelope"])
def test_an_interval_spans_a_deficit_at_one_mass_and_an_excess_at_another(family):
    workspace = with_a_deficit_and_an_excess(140, family)
    low, high = pw.fit(workspace).mu_interval
    reference = Reference(workspace)
    assert low < -1 and high > 1 and reference.deviation(0.0) > 2
    assert [reference.deviation(mu) for mu in (low, high)] == pytest.approx([1, 1], abs=0.03)


def test_an_envelopes_scan_shows_a_second_minimum_that_is_two_sigma_above_the_first():
    workspace = with_a_deficit_and_an_excess(110, "envelope")
    reference, scan = Reference(workspace), envelope_of(spec_of(workspace), events=1.0)
    assert 1.8 < reference.deviation(-1.1) < 2.6 < reference.deviation(0.0)
    assert scan.n_signal.min() < -1.1


def test_the_trials_factor_of_a_wide_mass_scale_is_that_of_toys():
    simulated, up = (pw.Moments(EDGES).fill(bump(200_000, mass, 1.0)) for mass in (125, 128))
    workspace = built(
        spectrum(bump(105, 125, 1.0)), simulated, 100, variations={"scale": (up, None)}
    )
    with pytest.warns(pw.PeakweightWarning, match="'scale' can move the peak") as caught:
        z = pw.significance(workspace).observed_significance
    stated = float(str(caught[0].message).split(" to ")[-1].split(". ")[0])
    rng, model = np.random.default_rng(0), workspace.model()
    counts = rng.poisson(np.histogram(spectrum(), EDGES)[0], (3000, 60))
    toys = pw.fit_many(workspace, np.c_[counts, rng.normal(size=(3000, model.config.nauxdata))])
    # About 80 toys pass, which gives Z to 0.05.
    assert z - stated > 0.5 and stated == pytest.approx(
        stats.norm.isf(np.mean(toys.z > z)), abs=0.2
    )


def test_bad_peaks_get_a_clear_message():
    with pytest.raises(pw.InputError, match="a gaussian has no parameter 'alpha_low'"):
        gaussian(125, 1.6, "alpha_low")
    with pytest.raises(pw.InputError, match=r"signal.*peak.*a gaussian has no `n_low`"):
        observed(
            spectrum(), {"expected_yield": 9, "peak": {"mass": 125, "width": 2, "float": "n_low"}}
        )
    with pytest.warns(pw.PeakweightWarning, match="a gaussian has no `ratio`"):
        built(spectrum(), pw.Peak("gaussian", 125, 2, ratio=3))
    stored = copy.deepcopy(dict(built(spectrum(bump(900)), gaussian(125, 1.6, "mass"))))
    stored["channels"][0]["samples"][0]["data"].reverse()
    with pytest.raises(
        pw.InputError, match=r"samples\[0\].data: is not the shape of its lineshape"
    ):
        pw.Workspace(stored)


def test_a_constraint_that_a_weighted_fit_cannot_keep_is_reported_or_refused():
    rng = np.random.default_rng(0)
    known = {
        "name": "k",
        "peak": {"mass": 145, "width": 2},
        "expected_yield": 90,
        "normalisation": 0.1,
    }
    config = {
        "mass": {"expression": "m", "range": [100, 160], "bins": 30, "window": list(WINDOW)},
        "signal": {"expected_yield": 300},
        "weight": {"method": "expression", "expression": "exp(x / 2)", "alpha": 1},
        "background": {"order": 1, "components": [known]},
        "compare": {"cut": False, "categories": [], "optimised": []},
    }
    data, signal = (
        {"m": m, "x": rng.normal(x, 1, 20_000)} for m, x in ((spectrum(), 0), (bump(20_000), 1))
    )
    methods = run(config, data=data, signal=signal).results["methods"]
    assert [a["name"] for a in methods["continuous"]["adjustments"]] == ["constraint_release"]
    assert not methods["unweighted"]["adjustments"]
    with pytest.raises(pw.InputError, match="'k' has no sample, so its mean weight"):
        run(config | {"adjustments": {"constraint_release": False}}, data=data, signal=signal)
