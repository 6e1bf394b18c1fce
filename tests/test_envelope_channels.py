"""The envelope of several channels, against a trial of every combination. All synthetic."""

import copy
import functools
import itertools

import numpy as np
import pytest
from reference import Reference, second_moment

import peakweight as pw
from peakweight._fitting.fits import Fits
from peakweight._fitting.newton import Minima
from peakweight._model.kernel import Kernel
from peakweight._model.members import member_of
from peakweight._workspaces.workspace import spec_of

pytestmark = pytest.mark.filterwarnings("ignore::peakweight.PeakweightWarning")
EDGES = np.linspace(100, 160, 31)


def channel(seed, functions, modifiers=()):
    rng = np.random.default_rng(seed)
    smooth = (100**-3.5 + rng.random(20_000) * (160**-3.5 - 100**-3.5)) ** (-1 / 3.5)
    workspace = pw.build_workspace(
        pw.Moments(EDGES).fill(np.r_[smooth, rng.normal(125, 4, 250)]),
        pw.Peak("gaussian", 125, 4),
        expected_yield=250,
        background=pw.Smooth("envelope"),
        window=(115, 135),
        unblind=True,
        name=f"c{seed}",
        signal_modifiers=modifiers,
    )
    moment = second_moment(workspace["channels"][0]["samples"][1])
    moment["envelope"]["functions"].sort(key=lambda f: f["function"] != moment["function"])
    del moment["envelope"]["functions"][functions:]
    return workspace


@functools.cache
def three_channels():
    """They share a nuisance parameter too, so no scan of mu alone finds the best functions."""
    shared = [{"name": "rate", "type": "normsys", "data": {"hi": 1.3, "lo": 0.8}}]
    parts = (channel(seed, 3, shared * (seed > 0)) for seed in range(3))
    return functools.reduce(pw.Workspace.combine, parts)


def test_six_channels_have_the_sum_of_their_own_envelopes():
    parts = [channel(seed, 4) for seed in range(6)]
    whole, references = functools.reduce(pw.Workspace.combine, parts), list(map(Reference, parts))
    mu = pw.fit(whole).mu

    def cost(x):
        return 2 * sum(reference.held(x)[0] for reference in references)

    assert cost(mu) < min(cost(mu + step) for step in (-0.2, -0.03, 0.03, 0.2))
    z = pw.significance(whole).observed_significance
    assert z == pytest.approx(np.sqrt(cost(0.0) - cost(mu)), abs=0.005)


def test_fit_many_tries_in_effect_every_combination():
    workspace, rng = three_channels(), np.random.default_rng(1)
    model, data = pw.model_and_data(workspace)
    rows = np.c_[rng.poisson(data[:90], (150, 90)), rng.normal(size=(150, model.config.nauxdata))]
    costs, strengths = [], []
    for choice in itertools.product(range(3), repeat=3):
        free, null = fits_with(workspace, choice, rows)
        costs.append([free.nll, null.nll])
        strengths.append(free.pars[0])
    free, null = np.min(costs, axis=0)
    best = np.argmin(costs, axis=0)[0]
    estimates = pw.fit_many(workspace, rows)
    assert len(set(best)) > 8  # so the choice matters
    assert np.abs(estimates.z) == pytest.approx(np.sqrt(2 * (null - free)), abs=0.003)
    mu = np.array(strengths)[best, np.arange(150)]
    assert np.mean(np.abs(estimates.mu - mu) < 0.03 * estimates.error) > 0.98  # but for near ties
    alone = copy.deepcopy(dict(workspace))
    for observation, y in zip(alone["observations"], np.split(rows[0, :90], 3), strict=True):
        observation["data"] = y.tolist()
    (error,) = pw.fit_many(workspace, np.r_[rows[0, :90], 0.0][None]).error
    assert error == pytest.approx(pw.fit(alone).mu_error, rel=0.1)


def fits_with(workspace, choice, rows):
    """With and without a signal, and with the penalty in -ln L."""
    member = member_of(spec_of(workspace), choice)
    kernel, y = Kernel(member.spec), rows[:, :90].T
    aux = np.outer(kernel.constrained, rows[:, 90])
    fits = (Fits(kernel, y, aux, poi=poi).lowest() for poi in (None, 0.0))
    return [Minima(f.pars, f.nll + member.penalty, f.poi_error, f.converged) for f in fits]


def test_the_work_grows_in_proportion_to_the_channels(monkeypatch):
    parts, work = [channel(seed, 3) for seed in range(8)], []
    objective = Kernel.objective

    def counted(kernel, pars, n, *more, **options):
        work[-1] += n.size
        return objective(kernel, pars, n, *more, **options)

    wholes = [functools.reduce(pw.Workspace.combine, parts[:count]) for count in (2, 8)]
    monkeypatch.setattr(Kernel, "objective", counted)
    for whole in wholes:
        work.append(0)
        pw.significance(whole)
    assert work[1] < 2 * 4 * work[0]  # every combination would be 3^6 times as much
