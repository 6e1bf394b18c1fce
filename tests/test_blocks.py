"""The algebra in blocks is held to that of the whole matrix, for many regions. Synthetic."""

import numpy as np
import pytest
from support import EDGES, WINDOW, kernel_of, observed, quietly, samples

import peakweight as pw
from peakweight._fitting import blocks
from peakweight._fitting.batched import covariance, hesse
from peakweight._fitting.fits import Fits
from peakweight._fitting.steps import DENSE


@pytest.fixture(scope="module")
def workspace():
    """Channels with different numbers of parameters, of which some are shared by a few."""
    parts = []
    for k in range(6):
        given = samples(k, 3000, 60, 8000)
        data, signal = (pw.Moments(EDGES).fill(e.m, e.r**0.5) for e in given.values())
        rate = {"name": f"rate{k % 2}", "type": "normsys", "data": {"hi": 1.2, "lo": 0.9}}
        options = {"background": pw.Smooth(order=k % 3), "signal_modifiers": [rate] * (k > 0)}
        options |= {"expected_yield": 60, "window": WINDOW, "unblind": True, "name": f"c{k}"}
        with quietly():
            parts.append(pw.build_workspace(data, signal, **options))
            parts = [pw.Workspace.combine(*parts)] if k else parts
    return parts[0]


def test_a_step_in_blocks_is_that_of_the_whole_matrix(workspace):
    kernel, rng = kernel_of(workspace), np.random.default_rng(0)
    layout = blocks.Blocks(kernel.of_regions, len(kernel.names))
    pars = kernel.inits[:, None] + 0.1 * rng.random((len(kernel.names), 5))
    data = kernel.counts(np.tile(observed(workspace)[:, None], 5)), kernel.auxdata[:, None]
    (_, gradient, whole), (_, summed, packed) = (
        kernel.objective(pars, *data, slopes=True, in_blocks=in_blocks)
        for in_blocks in (False, True)
    )
    moving = rng.random(pars.shape) < 0.8
    assert summed == pytest.approx(gradient)
    assert layout.times(packed, pars) == pytest.approx(DENSE.times(whole, pars))
    for poi in (kernel.poi, layout.local[2, 0]):
        ours = layout.newton_step(packed, gradient, moving, poi)
        for value, expected in zip(
            ours, DENSE.newton_step(whole, gradient, moving, poi), strict=True
        ):
            assert value == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_fits_and_covariances_do_not_depend_on_the_layout(workspace, monkeypatch):
    kernel, y, results = kernel_of(workspace), observed(workspace), []
    for most in (0, 1000):
        monkeypatch.setattr(blocks, "_MOST_DENSE", most)
        fits = Fits(kernel, np.tile(y[:, None], 3), poi=np.array([0.0, 1.0, 9.0])).lowest()
        best = Fits(kernel, y[:, None]).lowest().pars[:, 0]
        matrices = (of(kernel, y, kernel.auxdata, best) for of in (covariance, hesse))
        results.append([fits.checked().nll, best, *matrices])
    for ours, expected in zip(*results, strict=True):
        assert ours == pytest.approx(expected, rel=1e-4, abs=1e-4)
