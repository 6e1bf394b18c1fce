import cabinetry
import matplotlib
import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import Reference
from scipy import stats
from support import EDGES, WINDOW, events, observed, quietly, workspace

import peakweight as pw
from peakweight._inference import profiles
from peakweight._inference.infer import infer
from peakweight._spectra.moments import as_hist
from peakweight._toys.controlled import Controlled
from peakweight._toys.generators import Fast
from peakweight._workspaces.workspace import spec_of, workspace_of


def inference_of(spec):
    return infer(spec_of(spec), calculator="asymptotic")


def rich(**options):
    """A workspace with every modifier that the kernel evaluates."""
    signal = events(np.random.default_rng(5), 20_000, True)
    up, down = (
        pw.Moments(EDGES).fill(signal.m + d, signal.r ** (0.75 + d / 9)) for d in (0.4, -0.2)
    )
    return workspace(variations={"scale": (up, down)}, kappa_uncertainty=0.1, **options)


RICH = {
    "log": rich(),
    "linear": rich(background=pw.Smooth("bernstein", 2)),
    "gaussian": rich(likelihood="gaussian"),
}
MODELS = {name: pw.model_and_data(spec) for name, spec in RICH.items()}
offsets = st.lists(st.floats(-2, 2), min_size=6, max_size=6)


@pytest.mark.parametrize("name", RICH)
@given(offsets)
def test_the_kernel_is_the_likelihood_of_pyhfs_modifiers(name, offset):
    model, data = MODELS[name]
    pars = np.array(model.config.suggested_init()) + offset
    pars[model.config.par_slice("background_norm_weighted")] = 1 + offset[0] / 50
    assert model.logpdf(pars, data) == pytest.approx(pyhf.Model.logpdf(model, pars, data), abs=1e-6)


@pytest.mark.parametrize("name", RICH)
@given(offsets)
def test_the_kernels_gradient_is_the_numerical_one(name, offset):
    kernel = MODELS[name][0]._kernel
    n, aux = kernel.counts(observed(RICH[name])[:, None]), np.full((6, 1), 0.3)
    pars = (kernel.inits + np.where(kernel.inits == 0, 1, 0.05) * offset)[:, None]
    steps = 1e-5 * np.eye(6)
    up, down = (
        kernel.objective(pars + s, n.repeat(6, -1), aux, slopes=False)[0] for s in (steps, -steps)
    )
    gradient = kernel.objective(pars, n, aux, slopes=True)[1][:, 0]
    assert kernel.gradient(pars, n, aux)[:, 0] == pytest.approx(gradient, rel=1e-9, abs=1e-9)
    assert gradient == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("mu", [0.0, 1.0, 7.0])
def test_the_shifted_poisson_has_the_modelled_mean_and_variance(mu):
    spec = workspace_of(Controlled(2e5, 1000, 40).spec(weighted=True))
    model, _ = pw.model_and_data(spec)
    pars = np.array(model.config.suggested_init())
    pars[model.config.poi_index] = mu
    b, s = Controlled(2e5, 1000, 40).shapes
    mean, variance = 2e5 * b + mu * 1000 * s * 4.897, 2e5 * b * 4.897 + mu * 1000 * s * 104.38
    assert model.variance(pars) == pytest.approx(variance, rel=1e-3)
    np.random.seed(1)  # noqa: NPY002 (pyhf samples from the global generator)
    toys = model.make_pdf(pars).sample((20_000,))
    assert toys.mean(axis=0) == pytest.approx(mean, rel=2e-3)
    assert toys.var(axis=0) == pytest.approx(variance, rel=0.04)


def test_unit_weights_are_a_stock_poisson_fit():
    native = workspace(weight=lambda e: 1.0, background=pw.Smooth("exppoly", 1, "fixed"))
    signal, background = (sample["data"] for sample in native["channels"][0]["samples"])
    free = [[{"name": name, "type": "normfactor", "data": None}] for name in ("mu", "b")]
    parts = [
        {"name": n, "data": d, "modifiers": m}
        for n, d, m in zip("sb", (signal, background), free, strict=True)
    ]
    stock, counts = (
        pyhf.Model({"channels": [{"name": "c", "samples": parts}]}, poi_name="mu"),
        observed(native),
    )
    model, data = pw.model_and_data(native)
    for mu, norm in ((0, 1), (1.3, 0.99)):
        pars = [{"mu": mu}.get(name, norm) for name in model.config.par_names]
        expected = stats.poisson.logpmf(
            counts, mu * np.array(signal) + norm * np.array(background)
        ).sum()
        assert model.logpdf(pars, data)[0] == pytest.approx(expected, abs=1e-7)
    reference, ours = cabinetry.fit.fit(stock, list(counts), tolerance=1e-4), pw.fit(native)
    index = stock.config.poi_index
    assert (ours.mu, ours.mu_error) == pytest.approx(
        (reference.bestfit[index], reference.uncertainty[index]), rel=2e-3
    )


@pytest.mark.parametrize("likelihood", ["shifted-poisson", "gaussian"])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_the_scale_of_the_weights_changes_nothing(factor, likelihood):
    found = []
    for scale in (1, factor):
        inference = inference_of(
            workspace(weight=lambda e, s=scale: s * e.r, likelihood=likelihood)
        )
        fit = inference.fit(goodness_of_fit=True)
        found.append(
            [
                fit.n_signal,
                fit.n_signal_error,
                inference.asymptotic_significance,
                fit.goodness_of_fit,
            ]
        )
    assert found[1] == pytest.approx(found[0], rel=1e-3)


@pytest.mark.parametrize("total", [1e3, 1e5, 1e7, 1e9])
@pytest.mark.parametrize("sign", [1, -1])
def test_fits_converge_at_any_size_and_on_a_deficit(total, sign):
    rng, model = np.random.default_rng(3), Controlled(total, 0.7 * total**0.5, 40)
    law = model.population(sign)
    w = np.sqrt(law.w).clip(0, 2)
    counts = rng.poisson(law.rates.clip(0))
    signal = events(rng, 50_000, True)
    with quietly():
        spec = pw.build_workspace(
            as_hist(EDGES, counts @ w, counts @ w**2),
            pw.Moments(EDGES).fill(signal.m, np.sqrt(signal.r).clip(0, 2)),
            expected_yield=model.signal,
            window=WINDOW,
            unblind=True,
        )
    inference = inference_of(spec)
    fit = inference.fit()
    slow = Reference(spec)
    mu, error = slow.strength()
    assert abs(fit.mu - sign) < 3 * error
    assert fit.mu == pytest.approx(mu, abs=0.01 * error)
    assert (fit.mu_error, inference.asymptotic_significance) == pytest.approx(
        (error, slow.significance()), rel=0.01
    )
    assert np.sign(fit.n_signal) == sign or total < 1e4


@pytest.mark.parametrize("seed", range(4))
def test_fits_converge_with_empty_bins(seed):
    with quietly():
        spec = workspace(
            seed, 40, 10 * (seed % 2), lambda e: e.r**0.25, background=pw.Smooth(order=1)
        )
        assert (observed(spec) == 0).sum() > 5
        fit = pw.fit(spec)
    assert abs(fit.n_signal - 10 * (seed % 2)) < 10


def test_a_negative_shifted_count_is_reported_and_fits_alike_in_both_forms():
    with pytest.warns(pw.PeakweightWarning, match="shifted count is negative.*wider bins"):
        native = workspace(1, 3000, 30, lambda e: e.r, background=pw.Smooth("exppoly", 1, "fixed"))
    plain = pw.to_histfactory(native)
    assert observed(plain).min() >= 0
    with quietly():
        model, data = pw.model_and_data(native)
        ours, stock = pw.fit(native), pw.fit(plain)
    assert (stock.mu, stock.mu_error) == pytest.approx((ours.mu, ours.mu_error), rel=0.01)
    pars = ours.raw.bestfit
    assert model.logpdf(pars, data) == pytest.approx(pyhf.Model.logpdf(model, pars, data), abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_native_and_plain_agree_on_fluctuating_data(seed):
    native = workspace(seed, injected=300 * (1 + 2 * seed), kappa_uncertainty=0.05)
    found = []
    for spec in (native, pw.to_histfactory(native)):
        inference = inference_of(spec)
        fit, z = inference.fit(goodness_of_fit=True), inference.significance()
        impacts = {
            name: p["postfit_up"] for name, p in profiles.ranking(inference).parameters.items()
        }
        found.append(
            (
                [
                    fit.n_signal,
                    fit.n_signal_error,
                    z.observed_significance,
                    z.expected_significance,
                ],
                impacts,
                fit,
            )
        )
    (figures, impacts, fit), (plain_figures, plain_impacts, plain_fit) = found
    assert plain_figures == pytest.approx(figures, rel=0.005)
    assert plain_impacts == pytest.approx(impacts, rel=0.01, abs=0.005 * fit.mu_error)
    assert plain_fit.goodness_of_fit == pytest.approx(fit.goodness_of_fit, abs=0.005)


def test_native_and_plain_limits_are_the_references():
    native = workspace(2, kappa_uncertainty=0.05)
    observed_limit, band = Reference(native).limits()
    for spec in (native, pw.to_histfactory(native)):
        limit = pw.limit(spec)
        assert [limit.observed_limit, *limit.expected_limit] == pytest.approx(
            [observed_limit, *band], rel=0.005
        )
        assert limit.observed_limit_events == pytest.approx(300 * limit.observed_limit)


@pytest.mark.parametrize("engine", ["native", "cabinetry"])
@pytest.mark.parametrize("expected_yield", [2e4, 0.008])
def test_limits_find_their_bracket_at_any_mu(expected_yield, engine):
    options = {"injected": 0, "background": pw.Smooth("exppoly", 1, "fixed")}
    limit = pw.limit(workspace(expected_yield=expected_yield, **options), engine=engine)
    found, band = Reference(workspace(**options)).limits()
    assert not 0.02 < limit.expected_limit[2] < 5000
    assert [limit.observed_limit_events, *limit.expected_limit_events] == pytest.approx(
        300 * np.r_[found, band], rel=0.005
    )


@pytest.mark.parametrize("likelihood", ["shifted-poisson", "gaussian"])
def test_the_goodness_of_fit_is_uniform_and_can_fail(likelihood):
    truth = Controlled(1e6, 1000, 40)
    model, _ = pw.model_and_data(workspace_of(truth.spec(weighted=True, likelihood=likelihood)))
    toys = Fast(truth.population())(np.random.default_rng(2), 400).y.T

    def p_value(y):
        return cabinetry.fit.fit(model, list(y), goodness_of_fit=True).goodness_of_fit

    assert stats.kstest([p_value(y) for y in toys], "uniform").pvalue > 0.01
    assert p_value(toys[0] * np.linspace(0.95, 1.05, 40)) < 1e-4


def test_kappa_adds_in_quadrature_and_leaves_z_alone():
    inferences = [
        inference_of(workspace(injected=600, kappa_uncertainty=size)) for size in (0, 0.1)
    ]
    bare, wide = (inference.fit() for inference in inferences)
    assert wide.n_signal_error == pytest.approx(
        np.hypot(bare.n_signal_error, 0.1 * bare.n_signal), rel=0.005
    )
    z = [inference.asymptotic_significance for inference in inferences]
    assert z[1] == pytest.approx(z[0], rel=1e-4)
    assert profiles.ranking(inferences[1]).parameters["kappa_S"]["prefit_down"] == pytest.approx(
        0.105 * wide.mu, rel=0.02
    )


def test_minos_and_the_scan_follow_the_same_profile():
    inference = inference_of(workspace())
    fit = inference.fit(minos=["mu"])
    low, high = fit.mu + np.array(fit.parameters["mu"]["minos"])
    assert profiles.scan(
        inference, "mu", bounds=(low, high), n_steps=2
    ).delta_nlls == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("optimizer", ["scipy", "minuit"])
@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_hypotest_on_each_backend(backend, optimizer):
    spec = workspace(injected=0, expected_yield=60, background=pw.Smooth(order=1))
    pyhf.set_backend(backend, optimizer)
    model, data = pw.model_and_data(spec)
    bounds = model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0, 10)
    assert float(pyhf.infer.hypotest(1.0, data, model, par_bounds=bounds)) == pytest.approx(
        Reference(spec).cls(1.0), rel=0.02
    )


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_pyhfs_toys_of_the_model_give_the_asymptotic_cls(backend):
    spec = workspace(injected=0, expected_yield=60, background=pw.Smooth(order=1))
    pyhf.set_backend(backend)
    model, data = pw.model_and_data(spec)
    np.random.seed(4)  # noqa: NPY002 (pyhf samples from the global generator)
    fitted, toys, below = pw.fit_many(spec, [data]).mu[0], 20_000, []
    for mu in (1.0, 0.0):
        pars = pyhf.infer.mle.fixed_poi_fit(mu, data, model)
        rows = np.asarray(model.make_pdf(pars).sample((toys,)))
        below.append(np.mean(pw.fit_many(spec, rows).mu <= fitted))
    error = np.sqrt(sum((1 - p) / (p * toys) for p in below))
    assert error < 0.025
    assert below[0] / below[1] == pytest.approx(Reference(spec).cls(1.0), rel=3 * error)


def test_the_gaussian_asimov_shortcut_warns():
    with pytest.warns(pw.PeakweightWarning, match="biased"):
        fit = pw.fit(
            workspace_of(Controlled().spec(weighted=True, likelihood="gaussian")), asimov=True
        )
    assert fit.n_signal == pytest.approx(979, abs=1)


def test_a_huge_significance_stays_finite():
    spec = workspace(injected=8000, expected_yield=8000)
    right = Reference(spec).significance()
    assert right > 40
    for engine in ("native", "cabinetry"):
        found = pw.significance(spec, engine=engine, calculator="asymptotic")
        assert found.observed_significance == pytest.approx(right, rel=1e-3)
        assert 40 < found.expected_significance < 200
    assert 40 < pw.significance(spec).observed_significance < 1.001 * right


def test_no_call_changes_the_backend_or_the_style():
    backend, style = pyhf.get_backend(), dict(matplotlib.rcParams)
    pw.significance(RICH["log"])
    pw.plot.data_mc(RICH["log"], postfit=True)["weighted"]._repr_png_()
    assert pyhf.get_backend() == backend
    assert dict(matplotlib.rcParams) == style
