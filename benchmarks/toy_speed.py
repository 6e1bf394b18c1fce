"""Time per toy, for a free and a null fit of 80 bins, on one core. RooFit runs if installed."""

import importlib.util

import numpy as np
import pyhf
from common import in_new_process, show, timed
from iminuit import Minuit
from threadpoolctl import threadpool_limits

import peakweight as pw
from peakweight._toys.controlled import Controlled
from peakweight._toys.generators import Fast
from peakweight._workspaces.workspace import workspace_of

SPEC = Controlled().spec(weighted=True)
NATIVE = workspace_of(SPEC)
PLAIN = pyhf.Workspace(pw.to_histfactory(NATIVE))
SCALE, SHIFT = SPEC.regions[0].scale, SPEC.regions[0].shift
SIGNAL, BACKGROUND, OFFSET = (np.array(s["data"]) for s in PLAIN["channels"][0]["samples"])


def with_pyhf(backend):
    pyhf.set_backend(backend)
    model = PLAIN.model()

    def fit(n):
        pars = pyhf.infer.mle.fit(n, model)
        pyhf.infer.mle.fixed_poi_fit(0.0, n, model)
        return float(pars[model.config.poi_index])

    return fit


def with_iminuit(n):
    def nll(mu, norm):
        rate = mu * SIGNAL + norm * BACKGROUND + OFFSET
        return np.sum(rate - n + n * np.log(n / rate))

    minuit = Minuit(nll, mu=1, norm=1)
    minuit.errordef, minuit.strategy = 0.5, 0
    mu = minuit.migrad().values["mu"]
    minuit.fixto("mu", 0).migrad()
    return mu


def with_roofit():
    """One likelihood object and minimiser, reused for every toy: RooFit at its fastest."""
    import ROOT

    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
    x = ROOT.RooRealVar("x", "", 0, 80)
    x.setBins(80)

    def histogram(values):
        values = np.ascontiguousarray(values)
        return ROOT.RooDataHist.from_numpy(
            values, [x], bins=[80], ranges=[(0, 80)], weights_squared_sum=values
        )

    shapes = [histogram(values) for values in (SIGNAL, BACKGROUND, OFFSET)]
    functions = [ROOT.RooHistFunc(f"f{k}", "", {x}, shape) for k, shape in enumerate(shapes)]
    mu, norm = ROOT.RooRealVar("mu", "", 1, -5, 10), ROOT.RooRealVar("norm", "", 1, 0.5, 2)
    one = ROOT.RooConstVar("one", "", 1)
    pdf = ROOT.RooRealSumPdf("pdf", "", functions, [mu, norm, one], True)
    pdf.setAttribute("BinnedLikelihood")
    nll = pdf.createNLL(histogram(SIGNAL + BACKGROUND + OFFSET), Offset="bin")
    minimiser = ROOT.RooMinimizer(nll)
    minimiser.setPrintLevel(-1)
    minimiser.setStrategy(0)

    def fit(n, alive=(shapes, functions, one, pdf, norm)):
        nll.setData(data := histogram(n), False)
        mu.setConstant(False)
        mu.setVal(1)
        minimiser.minimize("Minuit2", "Migrad")
        found = mu.getVal()
        mu.setVal(0)
        mu.setConstant(True)
        minimiser.minimize("Minuit2", "Migrad")
        del data
        return found

    return fit


def ten_million():
    return pw.reproduce(10_000_000, workers=1).results["n"]


if __name__ == "__main__":
    y = Fast(Controlled().population())(np.random.default_rng(0), 300).y.T
    counts, reference = (y + SHIFT) / SCALE, pw.fit_many(NATIVE, y)
    many = Fast(Controlled().population())(np.random.default_rng(1), 200_000).y.T
    with threadpool_limits(1):
        ours = min(timed(pw.fit_many, NATIVE, many)[0] for _ in range(3)) / len(many)
    whole = min(timed(pw.reproduce, 200_000, workers=1)[0] for _ in range(3)) / 400_000
    rows = [["peakweight", 1e6 * ours, 1, 0], ["with generation", 1e6 * whole, whole / ours, 0]]
    others = {
        "pyhf, numpy": lambda: with_pyhf("numpy"),
        "pyhf, jax": lambda: with_pyhf("jax"),
        "iminuit": lambda: with_iminuit,
        **({"RooFit": with_roofit} if importlib.util.find_spec("ROOT") else {}),
    }
    for name, prepare in others.items():
        with threadpool_limits(1):
            fit = prepare()
            fit(counts[0])  # compiles
            seconds, mu = min(timed(list, map(fit, counts)) for _ in range(3))
        gap = np.median(np.abs(mu - reference.mu) / reference.error)
        rows.append([name, 1e6 * seconds / len(y), seconds / len(y) / ours, gap])
    header = ["fitter", "µs per toy", "over peakweight", "median gap in N_S / σ"]
    show(rows, header, ("", ".1f", ".1f", ".3f"))
    seconds, memory, n = in_new_process(ten_million)
    print(f"{n:,} toys of both methods on one core: {seconds:.0f} s, {memory:.2f} GB")
