"""Peaks from formulae, floating masses and widths, components, and weights from another peak."""

import numpy as np
import pandas as pd
import pyhf
import pytest
import yaml
from scipy import optimize, special, stats
from support import PUBLIC, ROOT, cli, needs_public_data, quietly, run
from test_auto import FEW, MASS, falling, shifted, tables

import peakweight as pw
from peakweight._spectra.lineshapes import shares

EDGES = np.linspace(100, 160, 61)
PEAK = {"shape": "gaussian", "mass": 125, "width": 1.6}
FLOATING = PEAK | {"float": ["mass", "width"]}
WEIGHT = {"method": "expression", "expression": "exp(a)", "transform": "purity", "rho": 0.3}


def settings(peak=FLOATING, events=1500, components=(), **more):
    return {
        "synthetic": True,
        "mass": MASS,
        "signal": {"expected_yield": events, "peak": peak},
        "background": {"order": 1, "components": list(components)},
        "compare": FEW,
        **more,
    }


def spectrum(seed, *peaks, background=30_000):
    """Each peak is its events, mass, width and shift in the variable a."""
    rng = np.random.default_rng(seed)
    parts = [pd.DataFrame({"m": falling(rng, background), **shifted(rng, background, 0)})]
    for n, mass, width, shift in peaks:
        n = rng.poisson(n)
        parts.append(pd.DataFrame({"m": rng.normal(mass, width, n), **shifted(rng, n, shift)}))
    return pd.concat(parts)


def crystal_ball(x):
    low, high = stats.crystalball(1.2, 3), stats.crystalball(2, 8)
    return np.where(x < 0, low.pdf(x) / low.pdf(0), high.pdf(-x) / high.pdf(0))


@pytest.mark.parametrize(
    ("shape", "options", "density"),
    [
        ("gaussian", {}, stats.norm.pdf),
        (
            "double_gaussian",
            {"fraction": 0.7, "ratio": 3},
            lambda x: 0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x, 0, 3),
        ),
        ("dscb", {"alpha_low": 1.2, "n_low": 3, "alpha_high": 2, "n_high": 8}, crystal_ball),
        ("voigtian", {"gamma": 1.0}, lambda x: special.wofz((x + 1j) / 2**0.5).real),
    ],
)
def test_each_shape_is_its_density_integrated_over_the_bins(shape, options, density):
    fine = np.arange(100.0005, 160, 0.001)
    expected = density((fine - 125.3) / 0.5).reshape(60, -1).sum(axis=1)
    found = shares(pw.Peak(shape, 125.3, 0.5, **options), EDGES)
    assert found == pytest.approx(expected / expected.sum(), rel=1e-4, abs=1e-12)


def by_scipy(masses, start):
    counts = np.histogram(masses, EDGES)[0]

    def nll(p):
        smooth = -np.diff(np.exp(-(EDGES - 100) / p[4]))
        rate = 1e3 * p[0] * np.diff(special.ndtr((EDGES - p[1]) / p[2])) + 1e4 * p[3] * smooth
        return special.kl_div(counts, rate).sum()

    return optimize.minimize(
        nll, start, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8, "maxiter": 9999}
    ).x


def test_a_floating_fit_needs_no_sample_and_is_the_exact_one(tmp_path):
    data = spectrum(1, (1500, 126.5, 2.1, 0))
    result = run(settings(), data=data, unblind=True, out=tmp_path)
    (name, method), (n, mass, width, *_) = (
        *result.results["methods"].items(),
        by_scipy(data.m, [1.5, 126, 2, 3.6, 35]),
    )
    found, peak = method["observed"], method["observed"]["peak"]
    assert name == "unweighted" and not (tmp_path / "weight.json").exists()
    assert found["n_signal"] == pytest.approx(1e3 * n, abs=0.02 * found["n_signal_error"])
    assert peak["mass"] == pytest.approx(mass, abs=0.02 * peak["mass_error"])
    assert peak["width"] == pytest.approx(width, abs=0.02 * peak["width_error"])
    fixed = run(settings(PEAK), data=data, unblind=True).results["methods"][name]["observed"]
    assert found["significance"] == pytest.approx(fixed["significance"], rel=1e-3)
    # Far from zero, the 95% limit is 1.645 errors above the yield.
    error = found["n_signal_error"]
    assert found["limit"] == pytest.approx(found["n_signal"] + 1.645 * error, abs=0.1 * error)
    stored = tmp_path / "workspaces" / "unweighted.json"
    assert pw.fit(stored).peaks["signal"] == pytest.approx(peak, rel=0.01)
    assert pw.significance(stored).observed_significance == pytest.approx(
        fixed["significance"], rel=1e-3
    )
    plain = pyhf.Workspace(pw.to_histfactory(stored))
    pyhf.set_backend("numpy", "minuit")
    mu, error = pyhf.infer.mle.fit(
        plain.data(model := plain.model()), model, return_uncertainties=True
    )[model.config.poi_index]
    assert (1500 * mu, 1500 * error) == pytest.approx(
        (found["n_signal"], found["n_signal_error"]), rel=0.02
    )


def test_a_peak_that_is_not_there_is_held_with_a_warning():
    results = run(settings(), data=spectrum(2), unblind=True).results
    found = results["methods"]["unweighted"]["observed"]
    given = {"mass": 125, "mass_error": None, "width": 1.6, "width_error": None}
    assert found["peak"] == given | {
        "held": ["mass", "width"],
        "significance": found["significance"],
    }
    assert any("too weak" in message for message in results["warnings"])


@pytest.mark.parametrize("systematics", [[], [{"name": "e", "type": "mass_scale", "size": 0.005}]])
def test_weighted_toys_have_unit_pulls_of_the_yield_the_mass_and_the_width(systematics):
    given, n = tables(shifted, background=30_000), 2000
    with quietly():
        found = pw.toys(
            settings(weight=WEIGHT, systematics=systematics), n, workers=1, **given
        ).results["methods"]["continuous"]
    pulls = [
        (found["pull_mean"], found["pull_width"]),
        *(p.values() for p in found["peak_pulls"].values()),
    ]
    assert np.array([list(p) for p in pulls]) == pytest.approx(np.tile([0, 1], (3, 1)), abs=0.1)


def test_a_larger_peak_two_resolutions_away_has_its_own_weight():
    other = {"name": "other", "peak": PEAK | {"mass": 128.2}, "expected_yield": 5000}
    config = settings(PEAK, 500, [other], weight=WEIGHT, mass=MASS | {"window": [117, 135]})
    data = spectrum(3, (500, 125, 1.6, 1), (5000, 128.2, 1.6, -0.5))
    result = run(config, data=data, signal=tables(shifted)["signal"], unblind=True)
    for method in result.results["methods"].values():
        assert abs(method["observed"]["n_signal"] - 500) < 3 * method["observed"]["n_signal_error"]
    own = result.results["methods"]["unweighted"]["observed"]["components"]["other"]
    assert abs(own["n_events"] - 5000) < 3 * own["n_events_error"]
    sample = result.workspaces["continuous"]["channels"][0]["samples"][2]
    w = result.weight(spectrum(4, (1e5, 128, 1, -0.5), background=0))
    # The data tell this ratio to about 4%. The signal's is twice as large.
    assert sum(sample["modifiers"][0]["data"]["t2"]) / sum(sample["data"]) == pytest.approx(
        w @ w / w.sum(), rel=0.12
    )


def test_a_peak_in_the_sidebands_is_not_learned_as_background():
    other = {"name": "2S", "peak": FLOATING | {"mass": 145.5}}
    config = settings(PEAK, 300, [other], weight={"variables": ["a"]})
    signal, data = tables(shifted)["signal"], spectrum(5, (300, 125, 1.6, 1), (15_000, 145, 1.6, 1))
    results = run(config, data=data, signal=signal, unblind=True).results
    without = run(config | {"background": {"order": 1}}, data=spectrum(5), signal=signal).results
    assert results["weight"]["r_z"] == pytest.approx(without["weight"]["r_z"], rel=0.03)
    found = results["methods"]["continuous"]["observed"]
    assert abs(found["n_signal"] - 300) < 3 * found["n_signal_error"]
    peak = found["components"]["2S"]["peak"]
    assert abs(peak["mass"] - 145) < 3 * peak["mass_error"]
    assert [name for name, check in results["checks"].items() if check["passed"] is False] == []


def test_a_small_simulated_background_adds_its_noise():
    def fitted(simulated):
        part = {"name": "ZZ", "expected_yield": 30_000, "normalisation": 0.1}
        config = settings(
            PEAK, 500, weight=WEIGHT, background={"family": "none", "components": [part]}
        )
        given = {"data": spectrum(6, (500, 125, 1.6, 1)), "signal": tables(shifted)["signal"]}
        result = run(
            config, components={"ZZ": spectrum(7, background=simulated)}, unblind=True, **given
        )
        return result.results["methods"]["continuous"]

    large, equal = fitted(1_000_000), fitted(30_000)
    assert abs(large["observed"]["n_signal"] - 500) < 3 * large["observed"]["n_signal_error"]
    # A simulation as large as the data doubles the background's part of the variance.
    ratio = equal["expected"]["n_signal_error"] / large["expected"]["n_signal_error"]
    assert 1.2 < ratio < 2**0.5


@pytest.mark.parametrize("normalisation", ["free", 0.05])
def test_one_parameter_gives_the_yield_the_error_of_a_shoulders_noise_in_every_bin(normalisation):
    """The data hold fifty times its simulation. Least squares takes each bin's noise as it is."""
    centres, events = (EDGES[1:] + EDGES[:-1]) / 2, 50
    simulated = 1 + np.round(1000 * np.diff(stats.norm.cdf(EDGES, 119, 2.5))).astype(int)
    signal, shoulder = 300 * np.diff(stats.norm.cdf(EDGES, 125, 1.6)), events * simulated
    part = {"name": "ZZ", "expected_yield": int(shoulder.sum()), "normalisation": normalisation}
    result = run(
        settings(PEAK, 300, [part], weight={"method": "none"}, compare={}),
        data={"m": np.repeat(centres, shoulder + 200)},
        components={"ZZ": {"m": np.repeat(centres, simulated)}},
    )
    covariance = np.diag(signal + shoulder + 200 + events**2 * simulated)
    design = np.c_[signal, shoulder, np.vander(centres, 2)]
    information = design.T @ np.linalg.solve(covariance, design)
    information[1, 1] += 0 if normalisation == "free" else normalisation**-2
    error = 300 * np.linalg.inv(information)[0, 0] ** 0.5
    expected = result.results["methods"]["unweighted"]["expected"]
    assert expected["n_signal_error"] == pytest.approx(error, rel=0.01)


def test_mc_stat_gives_a_large_peak_the_error_of_its_templates_noise_in_every_bin():
    """The data hold a hundred times the simulation. Least squares takes the multinomial noise."""
    centres = (EDGES[1:] + EDGES[:-1]) / 2
    simulated = np.round(6000 * np.diff(stats.norm.cdf(EDGES, 125, 1.6))).astype(int)
    signal, shape = 100 * simulated, simulated / simulated.sum()
    config = settings(None, int(signal.sum()), weight={"method": "none"}, compare={})
    result = run(
        config | {"systematics": [{"name": "noise", "type": "mc_stat"}]},
        data={"m": np.repeat(centres, 10_000)},
        signal={"m": np.repeat(centres, simulated)},
    )
    noise = (np.diag(shape) - np.outer(shape, shape)) * signal.sum() ** 2 / simulated.sum()
    design = np.c_[shape, np.vander(centres, 2)]
    information = design.T @ np.linalg.solve(np.diag(signal + 10_000) + noise, design)
    expected = result.results["methods"]["unweighted"]["expected"]
    error = np.linalg.inv(information)[0, 0] ** 0.5
    assert expected["n_signal_error"] == pytest.approx(error, rel=0.01)


def resonance(seed, slope=0.0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"m": np.r_[rng.uniform(70, 100, 30_000), rng.normal(85, 1.1, 15_000)]})
    return table.assign(
        a=rng.normal(np.repeat([0, 1], [30_000, 15_000])) + slope * (table.m - 85), b=0.0
    )


def from_peak(table, span=(72, 98), mass=85):
    signal = {
        "expected_yield": 500,
        "from_peak": {"range": span, "shape": "gaussian", "mass": mass},
    }
    return run(settings(weight=WEIGHT, signal=signal), data=table, signal=table, unblind=True)


def test_sweights_give_the_mean_weight_and_the_shape_of_another_peak():
    result = from_peak(pd.concat([resonance(8), spectrum(9, (500, 125, 1.618, 1))]))
    truth = result.weight(tables(shifted)["signal"]).mean()
    assert result.results["weight"]["kappa_s"] == pytest.approx(truth, rel=0.02)  # three errors
    found = result.results["methods"]["continuous"]["observed"]
    assert abs(found["n_signal"] - 500) < 3 * found["n_signal_error"]
    shape = result.spectra["unweighted"]["unweighted"].signal_t1.values()
    assert shape / shape.sum() == pytest.approx(
        np.diff(stats.norm.cdf(EDGES, 125, 1.618)), abs=0.01
    )
    assert result.results["checks"]["sweights"]["passed"]
    following = from_peak(pd.concat([resonance(8, 0.05), spectrum(9)]))
    assert following.results["checks"]["sweights"]["passed"] is False


def test_sweights_allow_for_a_resolution_that_depends_on_the_input():
    def widened(table, rows):
        factor = np.exp(-0.25 * (table.a - 1) * rows)
        return table.assign(m=85 + (table.m - 85) * factor)

    table = widened(resonance(8), np.arange(45_000) >= 30_000)
    result = from_peak(pd.concat([table, spectrum(9)]))
    truth = result.weight(table[30_000:]).mean()
    assert result.results["weight"]["kappa_s"] == pytest.approx(truth, rel=0.015)  # three errors


def test_a_peak_calibrates_only_other_events():
    table = spectrum(10, (5000, 125, 1.6, 1))
    with pytest.raises(pw.InputError, match="overlaps the fitted window"):
        from_peak(table, (110, 140), 125)
    signal = {
        "expected_yield": 2500,
        "selection": "b > 0",
        "from_peak": {"range": [110, 140], "mass": 125},
    }
    config = settings(weight=WEIGHT, signal=signal) | {"data": {"selection": "b < 0"}}
    found = run(config, data=table, signal=table, unblind=True).results["methods"]["continuous"][
        "observed"
    ]
    assert abs(found["n_signal"] - 2500) < 3 * found["n_signal_error"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"peak": PEAK | {"mass": 1250}}, "signal.peak: its mass, 1250, lies outside"),
        ({"peak": PEAK | {"width": 0.002}}, "far narrower than a bin"),
        ({"peak": PEAK | {"gamma": 2}}, "a gaussian has no `gamma`"),
        (
            {"components": [{"name": "x", "peak": PEAK}]},
            "the signal and 'x' .* cannot be told apart",
        ),
        ({"components": [{"name": n, "peak": PEAK | {"mass": 140}} for n in "xy"]}, "'x' and 'y'"),
        ({"components": [{"name": "x"}]}, "component 'x'.files: is missing"),
    ],
)
def test_what_cannot_be_fitted_is_named(changes, message):
    with pytest.raises(pw.InputError, match=message):
        run(settings(**changes), data=spectrum(0, background=500))


def test_channels_share_the_mass_and_keep_their_widths():
    data = {
        "narrow": spectrum(11, (1500, 125.5, 1.2, 0)),
        "wide": spectrum(12, (1500, 125.5, 2.4, 0)),
    }
    config = settings(
        channels={"narrow": {}, "wide": {"signal": {"peak": {"width": 2.2}}}},
        systematics=[{"name": "scale", "type": "mass_scale", "size": 0.002}],
    )
    results = run(config, data=data, unblind=True).results
    both, *alone = (
        r["methods"]["unweighted"]["observed"]["peak"]
        for r in (results, *results["channels"].values())
    )
    statistical = sum(1 / (own["mass_error"] ** 2 - 0.25**2) for own in alone) ** -0.5
    assert both["mass_error"] == pytest.approx(np.hypot(statistical, 0.25), rel=0.03)
    assert [own["width"] for own in alone] == pytest.approx([1.2, 2.4], rel=0.25)


def test_histograms_give_what_events_do():
    other = {"name": "2S", "peak": FLOATING | {"mass": 141}}
    data = spectrum(13, (1500, 125.4, 1.8, 0), (4000, 140, 1.8, 0))
    expected = run(settings(components=[other]), data=data, unblind=True).results["methods"][
        "unweighted"
    ]["observed"]
    peaks = [pw.Peak("gaussian", mass, 1.6, ["mass", "width"]) for mass in (125, 141)]
    background = {"background": pw.Smooth(order=1), "2S": peaks[1]}
    found = pw.fit(
        pw.build_workspace(
            pw.Moments(EDGES).fill(data.m),
            peaks[0],
            expected_yield=1500,
            background=background,
            window=(117, 133),
            unblind=True,
        )
    )
    assert (found.n_signal, found.n_signal_error) == pytest.approx(
        (expected["n_signal"], expected["n_signal_error"]), rel=0.01
    )
    assert found.peaks["2S"] == pytest.approx(expected["components"]["2S"]["peak"], rel=0.01)


def real(name):
    config = yaml.safe_load((PUBLIC.parent / "analyses" / f"{name}.yaml").read_text())
    for sample in ("data", "signal"):
        config[sample]["files"] = [str(PUBLIC.parent / "analyses" / config[sample]["files"][0])]
    return config


@needs_public_data
@pytest.mark.parametrize(
    ("name", "peak", "independent"),
    [
        (
            "upsilon",
            {"mass": 9.46, "width": 0.09},
            [(3695, 237), (9.4499, 0.0026), (0.0802, 0.0036)],
        ),
        ("phi", {"mass": 1.019, "width": 0.015}, [(675, 55), (1.0167, 0.0008), (0.0116, 0.0009)]),
        (
            "z_ee",
            {"shape": "voigtian", "mass": 91.2, "width": 2, "gamma": 2.4952},
            [(4551, 106), (90.48, 0.07), (2.43, 0.09)],
        ),
    ],
)
def test_real_peaks_give_the_independent_fits(name, peak, independent):
    config = real(name)
    config["signal"] = {"expected_yield": config.pop("weight") and 1000, "peak": FLOATING | peak}
    found = run(config, unblind=True).results["methods"]["unweighted"]["observed"]
    peak = found["peak"]
    ours = [
        (found["n_signal"], found["n_signal_error"]),
        *((peak[k], peak[f"{k}_error"]) for k in ("mass", "width")),
    ]
    for (value, error), (other, its_error) in zip(ours, independent, strict=True):
        assert value == pytest.approx(other, abs=its_error / 5)
        assert error == pytest.approx(its_error, rel=0.2)


@needs_public_data
def test_the_higgs_boson_over_simulated_zz():
    binned = pd.read_csv(PUBLIC / "cms_4l_zz_sim_binned.csv").query("simulated > 0")
    rows = binned.loc[binned.index.repeat(binned.simulated.astype(int))]
    zz = {"Higgs_mass": (rows.low + rows.high) / 2, "g": rows.expected / rows.simulated}
    config = real("higgs_4l") | {"weight": {"method": "none"}}
    config["mass"] |= {"range": [100.556, 180], "bins": 26}
    config["background"] = {"family": "none", "components": [{"name": "ZZ", "event_weight": "g"}]}
    found = run(config, components={"ZZ": zz}, unblind=True).results["methods"]["unweighted"][
        "observed"
    ]
    assert (found["n_signal"], found["n_signal_error"]) == pytest.approx((6.1, 3.6), rel=0.1)


@needs_public_data
@pytest.mark.parametrize("name", ["upsilon_states/config", "psi2s/from_jpsi"])
def test_the_examples_find_their_peaks(name):
    config = yaml.safe_load((ROOT / "examples" / f"{name}.yaml").read_text())
    for sample in (s for s in (config["data"], config["signal"]) if "files" in s):
        sample["files"] = [str(PUBLIC / "cms_dimuon_2010.csv")]
    methods = run(config | {"compare": FEW}, unblind=True).results["methods"]
    plain, *weighted = (method["observed"] for method in methods.values())
    known = {"upsilon_states": 9.4603, "psi2s": 3.6861}[name.split("/")[0]]
    assert plain["peak"]["mass"] == pytest.approx(known, rel=0.003)  # the detector's mass scale
    assert all(own["significance"] > 1.2 * plain["significance"] for own in weighted)
    # Five errors would be too many: these data hold only 253 +- 51 events of the Upsilon(3S).
    for component in plain.get("components", {}).values():
        assert component["n_events"] > 4.5 * component["n_events_error"]


@needs_public_data
@pytest.mark.parametrize(
    ("file", "peak", "has", "lacks"),
    [
        ("cms_4l_2012.csv", 125, "Z2_mass", "Weight"),
        ("cms_zee_2011.csv.gz", 91, "pt1", "Event"),
        ("cms_phi_2011.csv.gz", 1.019, "eta1", "Run"),
    ],
)
@pytest.mark.usefixtures("unrendered")
def test_init_writes_a_config_that_runs_on_real_files(tmp_path, file, peak, has, lacks):
    path = tmp_path / "config.yaml"
    assert cli("init", PUBLIC / file, "-o", path).exit_code == 0
    config = yaml.safe_load(path.read_text())
    assert config["mass"]["window"][0] < peak < config["mass"]["window"][1]
    assert has in config["weight"]["variables"] and lacks not in config["weight"]["variables"]
    # Toys for each of the four-lepton file's methods would take a minute.
    methods = run(path, unblind=True, calculator="asymptotic").results["methods"]
    assert methods["unweighted"]["observed"]["significance"] > 2
