"""The automatic weight on synthetic mixtures of processes, beside the usual rivals.

python benchmarks/hard.py [optimum] [rivals] [corner] [pulls]

The variable MIXTURES names the folder of mixtures.py, if that is not ../shared. `rivals` needs
xgboost.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import show
from joblib import Parallel, delayed
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import QuantileTransformer

import peakweight as pw

FOLDER = os.environ.get("MIXTURES", str(Path(__file__).parents[2] / "shared"))
NAMES = ("processes", "few", "wide")
SEEDS, RIVAL_SEEDS, PULLS = range(1, 6), range(1, 4), 100


def mixture(name):
    sys.path.append(FOLDER)
    from mixtures import MIXTURES

    return MIXTURES[name]


def run(config, data, signal, **options):
    warnings.simplefilter("ignore", pw.PeakweightWarning)
    return pw.run(config | {"cache": False}, data=data, signal=signal, workers=1, **options)


def expected_z(result, method="continuous"):
    return result.results["methods"][method]["expected"]["significance"]


def on_others(result, config, samples):
    """The expected Z of a result's weight, frozen, on other events."""
    with tempfile.TemporaryDirectory() as folder:
        result.weight.save(path := Path(folder, "weight.json"))
        alone = {"cut": False, "categories": [], "optimised": []}
        return expected_z(run(config | {"weight": {"frozen": path}, "compare": alone}, *samples))


def learned_and_frozen(name, seed):
    """The expected Z, that of the same weight on independent events, and the CPU seconds."""
    problem, start = mixture(name), time.process_time()
    result = run(problem.config(), *problem.samples(seed))
    seconds = time.process_time() - start
    independent = on_others(result, problem.config(), problem.samples(1000 + seed))
    return expected_z(result), independent, seconds


def boosted_trees():
    """XGBoost with early stopping. The first fold's validation loss chooses the depth."""
    import xgboost

    depths = [4, 6, 8]

    def train(x, label, seed):
        valid = np.random.default_rng(seed).random(len(x)) < 0.15
        models = [
            xgboost.XGBClassifier(
                n_estimators=2000,
                learning_rate=0.08,
                max_depth=depth,
                min_child_weight=10,
                subsample=0.7,
                early_stopping_rounds=30,
                n_jobs=1,
                random_state=seed,
            ).fit(x[~valid], label[~valid], eval_set=[(x[valid], label[valid])], verbose=False)
            for depth in depths
        ]
        best = min(models, key=lambda model: model.best_score)
        depths[:] = [best.max_depth]
        return lambda rows: best.predict(rows, output_margin=True)

    return train


def library_network(x, label, seed):
    """scikit-learn's perceptron on normal scores: 25 epochs, and three at a tenth of the rate."""
    scores = QuantileTransformer(output_distribution="normal", random_state=seed).fit(x)
    model = MLPClassifier((64, 64), batch_size=256, random_state=seed)
    inputs = scores.transform(x).astype(np.float32)
    for epoch in range(28):
        model.partial_fit(inputs, label, classes=[0, 1])
        if epoch == 24:
            model._optimizer.learning_rate_init /= 10

    def log_odds(rows):
        p = model.predict_proba(scores.transform(rows)).clip(1e-9)
        return np.log(p[:, 1] / p[:, 0])

    return log_odds


def rival(name, seed, learner):
    """The expected Z of the best cut, of 8 optimised categories and of a weight in its score.

    It is trained on the same sidebands and simulation as peakweight, with as many folds.
    """
    problem = mixture(name)
    config, (data, signal) = problem.config(), problem.samples(seed)
    x = np.hstack([[table[k] for k in config["weight"]["variables"]] for table in (data, signal)]).T
    low, high = config["mass"]["window"]
    label = np.repeat([0, 1], [len(data["m"]), len(signal["m"])])
    seen = np.r_[(data["m"] < low) | (data["m"] >= high), signal["m"] > 0]
    fold, score = np.random.default_rng(seed).integers(3, size=len(x)), np.empty(len(x))
    train = boosted_trees() if learner == "XGBoost" else library_network
    for k in range(3):
        rows = seen & (fold != k)
        score[fold == k] = train(x[rows], label[rows], seed)(x[fold == k])
    config["weight"] = {"method": "expression", "expression": "exp(score)", "transform": "log"}
    config["compare"] = {"cut": True, "categories": [], "optimised": [8]}
    tables = (table | {"score": score[label == k]} for k, table in enumerate((data, signal)))
    result = run(config, *tables)
    return [expected_z(result, method) for method in ("cut", "optimised_8", "continuous")]


def pull(seed):
    """Of the continuous method, in a whole run on background alone."""
    problem = mixture("few")
    results = run(problem.config(), *problem.samples(seed, 0), unblind=True).results
    fit = results["methods"]["continuous"]["observed"]
    failed = any(check["passed"] is False for check in results["checks"].values())
    return fit["n_signal"] / fit["n_signal_error"], fit["significance"], failed


def heavy_ions(rng, n, signal):
    """Eleven inputs. Four show a flight before the decay, which 0.3% of the background has too."""
    flight = rng.exponential(1, n) * (1 if signal else 0.6 * (rng.random(n) < 0.003))
    x = rng.standard_normal((11, n))
    x[:4] += flight * np.array([[3], [2], [1.5], [1.5]])
    x[4:7] += signal * np.array([[0.6], [0.5], [0.4]])
    x[1], x[2] = np.exp(x[1] / 2), np.tanh(x[2] / 3)
    falling = 100 - 35 * np.log1p(rng.random(n) * np.expm1(-60 / 35))
    return {"m": rng.normal(125, 1.6, n) if signal else falling} | {
        f"x{k}": column for k, column in enumerate(x)
    }


def halves(seed):
    """The expected Z with no weight and with it, that on the other half, and the observed Z."""
    rng, config = np.random.default_rng(seed), mixture("few").config()
    config["signal"]["expected_yield"] = 20
    config["weight"]["variables"] = [f"x{k}" for k in range(11)]
    config["compare"] = {"cut": False, "categories": [], "optimised": []}
    one, other = ([heavy_ions(rng, 15_000, 0), heavy_ions(rng, 10_000, 1)] for _ in range(2))
    result = run(config, *one, unblind=True)
    observed = result.results["methods"]["continuous"]["observed"]["significance"]
    plain, weighted = expected_z(result, "unweighted"), expected_z(result)
    return plain, weighted, on_others(result, config, other), observed


def each(function, seeds, *arguments):
    """As (name, seed, ...)."""
    tasks = (delayed(function)(name, seed, *arguments) for name in NAMES for seed in seeds)
    return np.reshape(Parallel(-1)(tasks), (len(NAMES), len(seeds), -1))


def mean(values):
    return f"{values.mean():.1%} ± {values.std(ddof=1) / len(values) ** 0.5:.1%}"


def of_the_optimum():
    rows = []
    for name, figures in zip(NAMES, each(learned_and_frozen, SEEDS), strict=True):
        z, independent, seconds = figures.T
        shares = z / mixture(name).ceiling()
        each_seed = " ".join(f"{share:.1%}" for share in shares)
        rows.append([name, mean(shares), each_seed, mean(independent / z), seconds.mean()])
    show(rows, ["mixture", "of the optimum", "each seed", "on other events", "CPU s"], ".0f")


def of_the_rivals():
    for learner in ("XGBoost", "scikit-learn"):
        rows = [
            [name, *map(mean, z.T / mixture(name).ceiling())]
            for name, z in zip(NAMES, each(rival, RIVAL_SEEDS, learner), strict=True)
        ]
        show(rows, [learner, "best cut", "8 optimised categories", "continuous"])


def of_a_pure_corner():
    *z, observed = np.transpose(Parallel(-1)(map(delayed(halves), range(40))))
    names = "no weight", "the weight", "on the other half"
    rows = [[name, x.mean(), x.min(), x.max()] for name, x in zip(names, z, strict=True)]
    show(rows, ["expected Z of 40 samples", "mean", "lowest", "highest"], ".2f")
    print(
        f"With no signal, {np.sum(observed > 1)} observe Z > 1, and {np.sum(observed > 2)} Z > 2."
    )


def of_background_alone():
    pulls, z, failed = np.transpose(Parallel(-1)(map(delayed(pull), range(100, 100 + PULLS))))
    print(f"{PULLS} pulls have mean {pulls.mean():+.2f} and width {pulls.std(ddof=1):.2f}.")
    print(f"{np.sum(z > 2)} have Z > 2, and {failed.sum():.0f} fail a check.")


if __name__ == "__main__":
    studies = {
        "optimum": of_the_optimum,
        "rivals": of_the_rivals,
        "corner": of_a_pure_corner,
        "pulls": of_background_alone,
    }
    for study in sys.argv[1:] or studies:
        studies[study]()
