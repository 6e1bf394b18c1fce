"""Whole commands on the synthetic demo, each beside its baseline. Run it in a git clone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml
from common import show, timed

FIRST_RELEASE, ROOT, REPEATS = "0ad004b", Path(__file__).parents[1], 3


def start(folder, *arguments, source=ROOT / "src"):
    places = {"PYTHONPATH": str(source), "PEAKWEIGHT_CACHE": str(folder / f"{hash(source)}")}
    return subprocess.Popen(
        [sys.executable, "-m", "peakweight", *arguments],
        cwd=folder,
        env=os.environ | places | {"PYTHONDONTWRITEBYTECODE": ""},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def seconds(folder, *commands, status=0, repeats=REPEATS, **options):
    """The least time for these commands, run side by side."""

    def together():
        running = [start(folder, *command.split(), **options) for command in commands]
        assert [process.wait() for process in running] == [status] * len(commands), commands

    return min(timed(together)[0] for _ in range(repeats))


def changed(folder, config, name, **changes):
    settings = yaml.safe_load((folder / config).read_text())
    (folder / config).with_name(name).write_text(yaml.safe_dump(settings | changes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "src"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        seconds(folder, "demo --out first", source=folder / "src", repeats=1)
        seconds(folder, "demo --out demo", repeats=1)
        changed(folder, "first/config.yaml", "more.yaml", compare={})
        masses = [110 + k * 2 / 3 for k in range(60)]
        changed(folder, "demo/config.yaml", "scan.yaml", search={"masses": masses})
        changed(folder, "demo/config.yaml", "wrong.yaml", backgruond={})
        run, workspace = "run {} --unblind --out {}".format, "demo/workspaces/categories_16.json"
        first = seconds(folder, run("first/config.yaml", "a"), source=folder / "src")
        more, demo = (seconds(folder, run(c, "a")) for c in ("first/more.yaml", "demo/config.yaml"))
        both = seconds(folder, *(run("demo/config.yaml", out) for out in "ab"))
        scan = seconds(folder, "search demo/scan.yaml --unblind --out c", repeats=1)
        fit = seconds(folder, f"fit {workspace}")
        rows = [
            ["run, 0.1's demo with eight methods", more, "0.1, with six", first],
            ["two runs of the demo side by side", both, "one", demo],
            ["search of the demo at 60 masses", scan, "run", demo],
            *(
                [
                    f"{command} on 16 categories",
                    seconds(folder, f"{command} {workspace}"),
                    "fit",
                    fit,
                ]
                for command in ("limit", "scan", "ranking")
            ),
            ["--help", seconds(folder, "run --help"), "fit", fit],
            ["a wrong key", seconds(folder, run("demo/wrong.yaml", "a"), status=2), "fit", fit],
        ]
        header = ["work", "seconds", "baseline", "seconds", "ratio"]
        show([[*row, row[1] / row[3]] for row in rows], header, ".2f")
