"""Random synthetic HistFactory workspaces: peakweight's numbers against stock cabinetry's.

python benchmarks/ordinary.py [WORKSPACES]

cabinetry takes some ten seconds for each limit, so the whole needs over an hour of one core.
"""

import sys
from pathlib import Path

import joblib
from common import show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from ordinary_workspaces import misfits, random_workspace, stock_numbers

ENGINES = {"default": None, "native": "native"}


def compare(seed):
    workspace = random_workspace(seed)
    if (stock := stock_numbers(workspace)) is None:
        return None
    by_engine = {key: misfits(workspace, stock, engine=name) for key, name in ENGINES.items()}
    if any(not size < 1 for sizes in by_engine.values() for size in sizes.values()):
        print(f"seed {seed}: cabinetry has {stock}, and the misfits are {by_engine}", flush=True)
    return by_engine


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    results = list(filter(None, joblib.Parallel(-1)(map(joblib.delayed(compare), seeds))))
    print(f"{len(seeds)} workspaces, of which cabinetry fits {len(results)}")
    rows = []
    for engine in ENGINES:
        for number in ("mu", "significance", "limit"):
            sizes = [result[engine][number] for result in results]
            rows.append([engine, number, max(sizes), sum(not size < 1 for size in sizes)])
    show(rows, ["engine", "number", "worst difference, %", "beyond 1%"])
