"""The minimiser's steps against scipy, and fits that defeat Gauss-Newton's curvature. Synthetic."""

import numpy as np
import pytest
from crossed_analyses import Analysis, reference_with_effort
from reference import Reference
from scipy import optimize, stats
from test_moving_peaks import EDGES, WINDOW, built, bump, even, gaussian, spectrum

import peakweight as pw
from peakweight._fitting.batched import covariance, hesse
from peakweight._fitting.steps import newton_step, step_within, whole_curvature
from peakweight._inference.figures import Limits
from peakweight._inference.infer import infer
from peakweight._model.kernel import Kernel
from peakweight._workspaces.workspace import spec_of

pytestmark = pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")


@pytest.mark.parametrize("size", [2, 5, 9])
def test_a_step_within_bounds_is_the_least_squares_one_given_the_bounds_that_it_meets(size):
    rng = np.random.default_rng(size)
    designs, targets = rng.normal(size=(30, 12, size)), rng.normal(size=(30, 12))
    curvature = np.einsum("tjp,tjq->pqt", designs, designs)
    gradient = -np.einsum("tjp,tj->pt", designs, targets)
    bound, moving = np.full(gradient.shape, 0.25), np.ones(gradient.shape, dtype=bool)
    steps = step_within(curvature, gradient, moving, 0, -bound, bound)[0]
    assert (np.abs(steps) <= bound).all() and (np.abs(steps) == bound).any()
    for design, target, step in zip(designs, targets, steps.T, strict=True):
        held = np.abs(step) == 0.25
        rest = np.linalg.lstsq(design[:, ~held], target - design[:, held] @ step[held])[0]
        assert step[~held] == pytest.approx(rest, abs=1e-8)
        assert np.linalg.norm(design @ step - target) < np.linalg.norm(target)


def not_converging(matrices):
    raise np.linalg.LinAlgError("Eigenvalues did not converge")


@pytest.mark.parametrize("eigh", [np.linalg.eigh, not_converging])
def test_the_whole_curvature_is_rosenbrocks_with_its_negative_direction_turned(eigh, monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", eigh)
    points = np.array([[1.0, 0.0], [1.0, 1.0]])  # a minimum, and a saddle

    def change_of_gradient(steps):
        moved = np.apply_along_axis(optimize.rosen_der, 0, points[..., None] + steps)
        return moved - np.apply_along_axis(optimize.rosen_der, 0, points)[..., None]

    metric = 200 * np.eye(2)[..., None].repeat(2, axis=-1)
    with np.errstate(all="ignore"):
        curvature = whole_curvature(change_of_gradient, metric, points < 9, 0 * points)
    assert curvature[..., 0] == pytest.approx(optimize.rosen_hess(points[:, 0]), rel=1e-3)
    assert curvature[..., 1] == pytest.approx(np.diag([398, 200]), abs=0.1)


def test_a_singular_curvature_spoils_only_its_own_fit():
    curvature = np.eye(8)[..., None].repeat(2, axis=-1)
    curvature[0, 1, 1] = curvature[1, 0, 1] = 1 + 1e-11
    with np.errstate(all="ignore"):
        step = newton_step(curvature, np.ones((8, 2)), np.ones((8, 2), dtype=bool), 0)[0]
    assert step[:, 0] == pytest.approx(-np.ones(8)) and not np.isfinite(step[:, 1]).all()


def test_without_a_signal_a_floating_component_may_take_its_events():
    neighbour = {"neighbour": gaussian(146, 2.0, "mass", "width")}
    masses = spectrum(bump(600), bump(100, 146, 2.0), background=5000)
    workspace = built(masses, gaussian(), others=neighbour)
    reference = Reference(workspace)
    (model,) = reference.models
    wide = {"peak_mass_neighbour": 136.0, "peak_width_neighbour": 12.0}
    near, far = (model.minimise(reference.data, {}, 0, 0.0, start)[0] for start in ({}, wide))
    assert far < near - 5
    expected = np.sqrt(2 * (far - reference.best[0]))
    assert pw.significance(workspace).observed_significance == pytest.approx(expected, abs=0.01)


def test_a_floating_tail_that_starts_too_far_out_to_have_a_slope_is_found():
    cumulative = stats.crystalball(1.2, 5.0, 125.0, 1.6).cdf
    masses = np.linspace(100, 160, 6001)
    shares = cumulative(masses) - cumulative(100)
    signal = np.interp(even(5000), shares / shares[-1], masses)
    peak = pw.Peak("dscb", 125, 1.6, ("alpha_low",), alpha_low=9.0, n_low=5.0, alpha_high=9.0)
    fit = pw.fit(built(spectrum(signal), peak, events=5000))
    # The events do not fluctuate, so a tenth of an error is ample.
    assert fit.n_signal == pytest.approx(5000, abs=0.1 * fit.n_signal_error)


@pytest.mark.parametrize("seed", [8, 89, 125])
def test_with_empty_sidebands_a_scan_does_not_pass_below_the_best_fit(seed):
    rng = np.random.default_rng(seed)
    masses = np.r_[rng.uniform(100, 160, 8), rng.normal(135, 6, 150)]
    data, background = pw.Moments(EDGES).fill(masses[masses < 160]), pw.Smooth(order=2)
    workspace = pw.build_workspace(
        data,
        gaussian(135, 6.0),
        expected_yield=150,
        background={"background": background},
        window=(120, 150),
        unblind=True,
    )
    profiler = infer(spec_of(workspace)).likelihood.profiler
    assert profiler.around_the_fit(1.0).envelope.min() > -0.01
    reference = reference_with_effort(workspace, 1)
    assert pw.fit(workspace).mu == pytest.approx(reference.best[1]["mu"], abs=0.005)


def test_a_function_of_an_envelope_fits_no_worse_than_one_that_it_contains():
    """With no signal, the neighbour can take part of the peak. Every function must find that."""
    workspace = pw.build_workspace(
        pw.Moments(EDGES).fill(spectrum(bump(3000), bump(200, 150, 2.0), background=5000)),
        gaussian(),
        expected_yield=3000,
        background={
            "background": pw.Smooth("envelope"),
            "neighbour": gaussian(150, 2.0, "mass", "width"),
        },
        window=WINDOW,
        unblind=True,
    )
    likelihood = infer(spec_of(workspace)).likelihood
    fits = likelihood.members.fits(likelihood.data, 0.0)
    nll = {fitter.member.name: fit.nll[0] for fitter, fit in fits.items()}
    assert nll["powerlaw of order 3"] < nll["powerlaw of order 2"] < nll["powerlaw of order 1"]


def test_a_limit_that_is_asked_for_first_rests_on_the_fit_of_the_yield():
    """A descent that is bounded at mu = 0 can end in a higher minimum than one that is not."""
    workspace = built(spectrum(bump(600), background=5000), gaussian())
    likelihood = infer(spec_of(workspace)).likelihood
    bounded = likelihood.fitter.at(likelihood.data, lowest=0.0)
    assert bounded is likelihood.fitter.at(likelihood.data)


def test_a_cls_whose_fits_all_fail_is_an_error():
    def curves(mu):
        return np.full((len(mu), 6), np.nan)

    with pytest.raises(pw.FitError):
        Limits(0.1, np.full(5, 0.1), "asymptotic", curves).cls_at_one()


def test_with_few_events_a_limit_on_a_flat_background_hardly_depends_on_where_the_peak_is():
    """So a mass scale of four widths leaves it as it is, but for bins a width off their place."""
    simulated, up = (pw.Moments(EDGES).fill(bump(20_000, mass, 1.0)) for mass in (125, 129))
    flat = 100 + 60 * even(60)
    sure, unsure = (
        pw.limit(built(flat, simulated, events=8, order=0, variations=variations))
        for variations in ({}, {"scale": (up, None)})
    )
    assert unsure.method == sure.method == "toys"
    assert 1 < unsure.observed_limit_events / sure.observed_limit_events < 1.2


def test_a_component_in_the_sidebands_lends_the_function_no_freedom():
    """Two events beside the window once gave a function that rose to 1e5 events inside it."""
    masses = np.r_[112.5, 137.5, bump(6, 146, 2.0)]
    workspace = built(masses, gaussian(), 5, order=2, others={"neighbour": gaussian(146, 2.0)})
    (channel,) = workspace["channels"]
    function = next(sample for sample in channel["samples"] if sample["name"] == "background")
    assert sum(function["data"]) < len(masses) * 60 / 36


def test_a_linear_function_whose_normalisation_runs_to_zero_converges():
    """Under a gross misfit, a Laurent series kept only its slope, and crept there too slowly."""
    features = {"histograms", "envelope", "pure_peak", "strengths", "formula"}
    analysis = Analysis.drawn(83, features | {"floating_tail", "floating_component"})
    spec = spec_of(analysis.built())
    first_channel = spec.with_regions(spec.regions[:1])
    # The formula misses the peak's tail by a few percent, and the error is 1%.
    assert infer(first_channel).likelihood.profiler.mu == pytest.approx(1, abs=0.05)


def test_a_tail_that_holds_no_event_has_the_errors_of_the_fisher_information():
    """Its own error is in the thousands, and a step of a thousandth of that left its range."""
    peak = pw.Peak("dscb", 125, 2.0, alpha_low=5.5, alpha_high=5.5, floating=("alpha_low",))
    data = pw.Moments(EDGES).fill(100 + 60 * even(6000))
    spec = spec_of(pw.build_workspace(data, peak, expected_yield=500, window=WINDOW))
    kernel = Kernel(spec)
    # For Asimov data the two are equal.
    at_the_fit = kernel, spec.observed, kernel.auxdata, kernel.inits
    assert np.diag(hesse(*at_the_fit)) == pytest.approx(np.diag(covariance(*at_the_fit)), rel=0.02)
