"""From NanoAOD to a fit: coffea applies an exported weight, and peakweight fits its histograms.

python coffea_processor.py weight.onnx DATA.root SIGNAL.root

The processor needs no peakweight, so it can run in another environment and hand over spectra.root.
The weight is one of `peakweight run` with this selection, and with `weight.fold: event`.
"""

import json
import sys

import awkward as ak
import hist
import numpy as np
import onnxruntime
import uproot
from coffea import processor
from coffea.nanoevents import BaseSchema


class WeightedSpectra(processor.ProcessorABC):
    def __init__(self, model):
        self.model = model

    def process(self, events):
        session = onnxruntime.InferenceSession(self.model)
        about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
        good = (events.Photon_cutBased > 0) & events.Photon_electronVeto
        passes = ak.sum(good, axis=1) >= 2
        events, good = events[passes], good[passes]
        pt, eta, phi, mva = (
            ak.to_numpy(events[f"Photon_{name}"][good][:, :2]).astype(float)
            for name in ("pt", "eta", "phi", "mvaID")
        )
        angles = np.cosh(np.diff(eta)[:, 0]) - np.cos(np.diff(phi)[:, 0])
        mass = np.sqrt(2 * pt.prod(axis=1) * angles)
        columns = {"mass": mass, "min_id": mva.min(axis=1), "max_eta": np.abs(eta).max(axis=1)}
        x = np.column_stack([columns[name] for name in about["inputs"]])
        w, part = session.run(None, {"x": x, "fold": ak.to_numpy(events.event).astype(np.int64)})
        g = ak.to_numpy(events.genWeight) if "genWeight" in events.fields else np.ones(len(w))
        found = {}
        for moment, power in (("count", 0), ("first", 1), ("second", 2)):
            found[moment] = hist.Hist(
                hist.axis.StrCategory([], name="dataset", growth=True),
                hist.axis.StrCategory([str(k) for k in range(about["classes"])], name="class"),
                hist.axis.Regular(80, 100, 180, name="mass"),
                storage=hist.storage.Weight(),
            ).fill(events.metadata["dataset"], part.astype(str), mass, weight=g * w**power)
        return found

    def postprocess(self, accumulator):
        return accumulator


if __name__ == "__main__":
    model, data, signal = sys.argv[1:]
    run = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema)
    spectra = run({"data": [data], "ggH": [signal]}, WeightedSpectra(model), treename="Events")
    with uproot.recreate("spectra.root") as file:
        file.update(spectra)

    import peakweight as pw

    workspace = pw.build_workspace(
        "spectra.root", "ggH", expected_yield=500, window=(115, 135), unblind=True
    )
    fit, z = pw.fit(workspace), pw.significance(workspace).observed_significance
    print(f"N_S = {fit.n_signal:.2f} +- {fit.n_signal_error:.2f}, Z = {z:.3f}")
