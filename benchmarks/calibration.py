"""The importance-sampled p-value beside brute force at 3.5 sigma, and its cost at 5 sigma."""

import numpy as np
from common import show, timed

from peakweight._fitting.batched import Fitter, expectation
from peakweight._inference.toy_significance import calibrated_at
from peakweight._model.kernel import Kernel
from peakweight._toys.controlled import Controlled
from peakweight._toys.generators import Fast

TOYS, BATCH = 4_000_000, 2000

rows = []
for model in (Controlled(1e6, 1000, 80), Controlled(2e4, 120, 40)):
    kernel, law, rng = (
        Kernel(model.spec(weighted=True)),
        model.population(0.0),
        np.random.default_rng(1),
    )
    generate, fit = Fast(law), Fitter(kernel, expectation(kernel, 0.0)[0])
    count = sum(
        np.sum(~(fit(generate(rng, BATCH).y, np.zeros((2, BATCH))).z < 3.5))
        for _ in range(TOYS // BATCH)
    )
    for z, brute in ((3.5, f"{count / TOYS:.3g} ± {count**-0.5:.1%}"), (5.0, "")):
        seconds, tail = timed(calibrated_at, model.spec(weighted=True), z)
        sampled = f"{tail.p_value:.3g} ± {tail.p_value_error / tail.p_value:.1%}"
        rows.append([f"{model.background:,.0f}", z, brute, sampled, tail.significance, seconds])
show(rows, ["B", "asymptotic Z", "brute-force p", "sampled p", "calibrated Z", "seconds"], ".2f")
