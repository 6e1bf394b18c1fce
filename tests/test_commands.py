"""The commands on a native workspace use our minimiser, and must give cabinetry's numbers."""

import json

import cabinetry
import numpy as np
import pytest
from support import cli, config, run, samples

import peakweight as pw

# Minuit stops within about 0.003 of an error, at this tolerance.
TIGHT = {"tolerance": 1e-3}


@pytest.fixture(scope="module", params=["continuous", "categories_2"])
def case(request, tmp_path_factory):
    systematics = [{"name": "scale", "type": "mass_scale", "size": 0.003}]
    settings = config(compare={"cut": False, "categories": [2]}, systematics=systematics)
    workspace = run(settings, unblind=True, **samples()).workspaces[request.param]
    path = tmp_path_factory.mktemp("commands") / "workspace.json"
    path.write_text(json.dumps(workspace))

    def command(name):
        figures = [] if name == "significance" else ["--figfolder", path.parent]
        return json.loads(cli(name, path, "--json", *figures).stdout)

    return command, *pw.model_and_data(path)


def test_fit_scan_and_ranking(case):
    command, model, data = case
    fit, ours = cabinetry.fit.fit(model, data, **TIGHT), command("fit")["parameters"]
    values, errors = np.transpose([[ours[n]["value"], ours[n]["error"]] for n in fit.labels])
    assert (np.abs(values - fit.bestfit) < 0.01 * errors).all()
    assert errors == pytest.approx(fit.uncertainty, rel=0.01)
    scan = cabinetry.fit.scan(model, data, "mu", **TIGHT)
    assert command("scan")["delta_nlls"] == pytest.approx(scan.delta_nlls, abs=0.05)
    ranking, ours = cabinetry.fit.ranking(model, data, fit_results=fit, **TIGHT), command("ranking")
    for key in ("prefit_up", "prefit_down", "postfit_up", "postfit_down"):
        found = [ours["parameters"][name][key] for name in ranking.labels]
        assert found == pytest.approx(
            getattr(ranking, key), abs=0.01 * errors[model.config.poi_index]
        )


def test_significance_and_limit(case):
    command, model, data = case
    z, ours = cabinetry.fit.significance(model, data, **TIGHT), command("significance")
    assert ours["observed_significance"] == pytest.approx(z.observed_significance, abs=0.01)
    assert ours["expected_significance"] == pytest.approx(z.expected_significance, abs=0.01)
    bounds = model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0, 10)
    limit = cabinetry.fit.limit(
        model, data, bracket=(0.1, 3), par_bounds=bounds, poi_tolerance=0.002
    )
    ours = command("limit")
    assert [ours["observed_limit"], *ours["expected_limit"]] == pytest.approx(
        [limit.observed_limit, *limit.expected_limit], rel=0.01
    )
