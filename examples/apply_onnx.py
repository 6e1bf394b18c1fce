"""Apply an exported weight where peakweight is not installed: numpy and onnxruntime are enough.

python apply_onnx.py weight.onnx events.npz weights.npz
"""

import json
import sys

import numpy as np
import onnxruntime

model, events, output = sys.argv[1:]
session, columns = onnxruntime.InferenceSession(model), np.load(events)
about = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
# Each input is a column here. Where it is an expression, compute it as your framework does.
x = np.column_stack([columns[name] for name in about["inputs"]]).astype(np.float64)
fold = columns[about["fold"]] % about["folds"] if about["fold"] else np.zeros(len(x))
weight, resolution_class = session.run(None, {"x": x, "fold": fold.astype(np.int64)})
np.savez(output, weight=weight, resolution_class=resolution_class)
