"""Files and expressions as people write them: each is read rightly, or refused with its cause."""

import functools
import http.server
import shutil
import threading

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
import yaml
from support import config, load, samples

import peakweight as pw
from peakweight._base import collect_warnings
from peakweight._config.load import load_config

DATA, SIGNAL = (t.round(5) for t in samples(background=1500, injected=0, simulated=500).values())
HEADER, *ROWS = DATA.to_csv(index=False).splitlines()
RNG = np.random.default_rng(3)
LISTS = [RNG.exponential(30, n) for n in RNG.integers(1, 5, len(DATA))]
EXTRA = {
    "flags": RNG.integers(0, 16, len(DATA)) | RNG.integers(0, 2, len(DATA)) << 61,
    "kind": RNG.choice(["GG", "GT", "TT"], len(DATA)),
    "pt": ak.Array(LISTS),
}


def masses(table=None, **source):
    return np.sort(load(config(data=source, cache=False), data=table, signal=SIGNAL).data.mass)


def written(tmp_path, lines):
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("selection", "passes"),
    [
        ("(flags & 1) != 0", EXTRA["flags"] & 1 != 0),
        ("flags % 3 == 0", EXTRA["flags"] % 3 == 0),
        ("(~flags & 4) != 0", EXTRA["flags"] & 4 == 0),
        ("(flags >> 61) == 1", EXTRA["flags"] >> 61 == 1),
        ('kind == "GG"', EXTRA["kind"] == "GG"),
        ("kind in ('GG', 'TT')", EXTRA["kind"] != "GT"),
        ("min(x1, x2, x3) > 0.1", DATA[["x1", "x2", "x3"]].min(axis=1) > 0.1),
        ("sum(pt) > 60", [row.sum() > 60 for row in LISTS]),
        ("max(pt) > 40", [row.max() > 40 for row in LISTS]),
        ("all(pt > 10)", [row.min() > 10 for row in LISTS]),
        ("sum(pt[pt > 20]) > 50", [row[row > 20].sum() > 50 for row in LISTS]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_cut_keeps_the_events_that_numpy_does(selection, passes):
    table = {name: DATA[name].to_numpy() for name in DATA} | EXTRA
    assert masses(table, selection=selection).tolist() == sorted(DATA.m[np.array(passes)])


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *ROWS[:700], HEADER, *ROWS[700:]],
        [HEADER, "GeV,mm,mm,cm,-", *ROWS],
        [f"note,{HEADER}", *(f"{'#N/A' if k % 7 else 1},{row}" for k, row in enumerate(ROWS))],
    ],
    ids=["joined", "units", "spreadsheet gaps"],
)
def test_untidy_text_gives_the_clean_events(tmp_path, lines):
    assert masses(files=written(tmp_path, lines)).tolist() == sorted(DATA.m)


@pytest.mark.parametrize(
    ("lines", "selection", "cause"),
    [
        (["m,x1,x2,x3", *ROWS], None, "header"),
        ([HEADER, "#N/A,1,1,0.5,1", *ROWS], None, "NaN"),
        ([f"{HEADER},kind", f"{ROWS[0]},GG", f"{ROWS[1]},gg."], 'kind != "GG"', "holds 'gg.'"),
        ([HEADER.replace("r", "pi"), *ROWS], "pi > 1", "pi"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, lines, selection, cause):
    with pytest.raises(pw.InputError, match=cause):
        masses(files=written(tmp_path, lines), selection=selection)


def test_a_nested_record_and_a_tree_after_a_colon(tmp_path):
    columns = {name: DATA[name].to_numpy() for name in DATA}
    nested = ak.Array({**columns, "Photon": ak.zip({"pt": columns["x2"]})})
    assert len(masses(nested, selection="Photon.pt > 2")) == np.sum(DATA.x2 > 2)
    with uproot.recreate(tmp_path / "a.root") as file:
        for name, size in (("all", None), ("some", 100)):
            tree = file.mktree(name, dict.fromkeys(columns, float))
            tree.extend({key: column[:size] for key, column in columns.items()})
    assert len(masses(files=f"{tmp_path}/a.root:some")) == 100


def test_events_given_twice_are_reported_or_dropped(tmp_path):
    shutil.copy(written(tmp_path, [HEADER, *ROWS]), tmp_path / "a (1).csv")
    with collect_warnings() as said:
        assert len(masses(files=tmp_path / "a*.csv")) == 2 * len(DATA)
        twice = pd.concat([DATA, DATA[:300]])
        assert len(load(config(duplicates="drop"), data=twice, signal=SIGNAL).data) == len(DATA)
    assert len(said) >= 2


@pytest.mark.parametrize(("encoding", "space"), [("cp1252", " "), ("utf-8", "\xa0")])
def test_a_config_from_windows_or_a_web_page(tmp_path, encoding, space):
    rate = {"name": "rate", "type": "normalization", "size": 0.1}
    text = yaml.safe_dump(config(title="µµ ± 2", systematics=[rate]), allow_unicode=True)
    (tmp_path / "a.yaml").write_text(text.replace("\n  ", "\n" + 2 * space), encoding=encoding)
    found = load_config(tmp_path / "a.yaml").shared
    assert (found.title, found.systematics[0].type) == ("µµ ± 2", "normalisation")


def test_an_unquoted_not_is_refused(tmp_path):
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(config()) + "selection: ! (x1 > 1)\n")
    with pytest.raises(pw.InputError, match="Quote"):
        load_config(tmp_path / "a.yaml")


def test_a_file_over_http(tmp_path, monkeypatch):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    written(tmp_path, [HEADER, *ROWS])
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            found = masses(files=f"http://127.0.0.1:{server.server_port}/a.csv")
        finally:
            server.shutdown()
    assert found.tolist() == sorted(DATA.m)


def test_a_systematic_on_a_list_column_is_that_on_its_element():
    def varied(variable, name):
        entry = {"name": "scale", "type": "variable", "up": {name: f"1.1 * {name}"}}
        settings = config(weight={"variables": [variable]}, systematics=[entry])
        data, signal = (
            {"m": t.m.to_numpy(), "x2": t.x2.to_numpy(), "pt": ak.Array(t[["x2", "x3"]].to_numpy())}
            for t in (DATA, SIGNAL)
        )
        return np.sort(load(settings, data=data, signal=signal).signals[0].variations["scale"][0].x)

    assert varied("pt[0]", "pt") == pytest.approx(varied("x2", "x2"))
    assert varied("x2", "x2")[0] == pytest.approx(1.1 * np.sort(SIGNAL.x2))
