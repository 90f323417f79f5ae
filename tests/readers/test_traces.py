import gzip
import logging
from datetime import datetime, timedelta

import pytest

from tests.helpers import result
from torchdec import networks

# With windows of 100 from the first contact, the third window is empty.
CONTACTS = [(1000, 7, 12), (1020, 12, 30), (1150, 30, 7), (1310, 7, 100), (1399, 100, 12)]
ROUNDS = [[(0, 1), (1, 2)], [(0, 2)], [(0, 3), (1, 3)]]


def lines(pattern, header=""):
    return header + "".join(pattern.format(t=t, i=i, j=j, end=t + 0.5) + "\n" for t, i, j in CONTACTS)


def trace(tmp_path, content, window=100, **options):
    path = tmp_path / "trace.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return networks.Trace(path, window, **options)


def rounds(network, count):
    return [[(i, j) for i, j in network.edge_index(k).T.tolist() if i < j] for k in range(count)]


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (lines("{t} {i} {j}"), "tij"),
        (lines("{t}\t{i}\t{j}\tNUR\tPAT"), "tij"),
        (lines("{t}, {i}.0, {j}.0", "time,a,b\n"), "tij"),
        (lines("{t},0;{i};{j}", "Contacts;;\n\n# by hour\nt;i;j\n"), "tij"),
        (lines("{i} {j} {t}"), "ijt"),
        (lines("n{i},n{j},{t},1"), "ijt"),
        (lines("{i},{j},{t},9999", "from,to,time,strength\n"), "ijt"),
        (lines("{i} {j} {t} {end}"), "interval"),
        (lines("{i} {j} {t} {end} 3 0", "a b start end count gap\n"), "interval"),
        (lines("{t} CONN {i} {j} up\n{t} C M1 3 4\n{end} CONN {j} {i} down", "time action a b type\n"), "events"),
        (lines("{t} {i} {j}").replace("\n", "\r\n").encode("utf-16"), "tij"),
        (gzip.compress(lines("{t} {i} {j}").encode(), mtime=0), "tij"),
    ],
    ids=range(12),
)
def test_layouts_are_detected_and_give_the_same_rounds(tmp_path, content, layout, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdec"), "handlers", [caplog.handler])
    with caplog.at_level("INFO", "torchdec"):
        network = trace(tmp_path, content)
    assert (network.layout, network.num_workers) == (layout, 4)
    assert [node.lstrip("n") for node in network.nodes] == ["7", "12", "30", "100"]
    assert rounds(network, 6) == 2 * ROUNDS
    assert f"detected layout {layout}" in caplog.text


def test_a_contact_is_in_every_window_that_it_overlaps(tmp_path):
    expected = [[(0, 1)], [(0, 1), (1, 2)], [(1, 2)]]
    assert rounds(trace(tmp_path, "a b 0 200\nb c 150 250\n"), 3) == expected
    assert (
        rounds(trace(tmp_path, "0 CONN a b up\n150 CONN b c up\n200 CONN a b down\n250 CONN b c up\n"), 3) == expected
    )
    dated = "2020-01-01T10:00:00,a,b\n2020-01-01T10:59:00,b,c\n2020-01-01T11:00:00,a,c\n"
    assert rounds(trace(tmp_path, dated, 3600), 2) == [[(0, 1), (1, 2)], [(0, 2)]]


def test_an_unclear_layout_is_asked_for(tmp_path):
    with pytest.raises(ValueError, match=r"unclear\. Set layout="):
        trace(tmp_path, "1 2 3\n")
    assert trace(tmp_path, "1 2 3\n", layout="ijt").nodes == ["1", "2"]


def test_groups_that_never_meet(tmp_path):
    content = lines("{t} {i} {j}") + "1400 500 501\n"
    with pytest.raises(ValueError, match=r"2 groups .* 4 nodes .* 2 nodes \('500', '501'\).*largest_group"):
        trace(tmp_path, content)
    assert rounds(trace(tmp_path, content, largest_group=True), 3) == ROUNDS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("{t} {i} {j}") + "soon 7 12\n", "line 6"),
        (lines("{t} {i} {j}") + "1500 7\n", "line 6"),
        ("#REF!,7,12\n" + lines("{t},{i},{j}"), "line 1"),
        (lines("1.000.{t} {i} {j}"), "unclear"),
        ("0 CONN 1 2 sideways\n", "line 1"),
        ("a b 0 1e15\nb c 0 1\n", "longer window"),
        ("just some words\n", "not a contact trace"),
        ("", "empty"),
    ],
)
def test_bad_traces(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        trace(tmp_path, content)


def test_the_trace_sets_the_workers_of_the_command(tmp_path, command):
    trace(tmp_path, lines("{t} {i} {j}"))
    run = command("network=trace network.path=trace.csv network.window=100")
    assert "detected layout tij" in run.err
    assert result(run)["num_workers"] == 4
    assert result(run)["worst_worker_objective"] < 1.01 * result(run)["optimum"]


# Sixty contacts among eight nodes, ten minutes apart.
MET = [
    (k % 8 + 1, (k + 1 + k // 8 % 6) % 8 + 1, datetime(2021, 3, 1, 9) + k * timedelta(minutes=10)) for k in range(60)
]


def met(pattern, header=""):
    cells = (
        {"k": k, "r": k + 1, "i": i, "j": j, "d": d, "t": 600 * k, "unix": 1600000000 + 600 * k, "w": 1 + k * k % 3}
        for k, (i, j, d) in enumerate(MET)
    )
    return header + "".join(pattern.format(**own) + "\n" for own in cells)


PUBLISHED = {
    "KONECT": (met("{i} {j} 1 {unix}", "% sym positive\n% 60 8 8\n"), {}),
    "KONECT with weights": (met("{i}\t{j}\t{w}\t{t}", "% asym multiweighted\n"), {}),
    "KONECT without its comments": (met("{i} {j} 1 {unix}"), {}),
    "SNAP": (met("{i} {j} {unix}", "# Directed temporal network\n# SRC DST UNIXTS\n"), {}),
    "SNAP with ratings": (met("{i},{j},{w},{unix}"), {}),
    "a weight before the time": (met("{i},{j},{w},{t}", "source,target,weight,time\n"), {}),
    "savetxt": (met("{t:.18e} {i:.18e} {j:.18e}"), {}),
    "pandas' index": (met("{k},{i},{j},{t}", ",i,j,time\n"), {}),
    "R's row names": (met('"{r}" {i} {j} {t}', '"from" "to" "time"\n'), {}),
    "a day beside the time": (met("{t},1,{i},{j}", "time,day,a,b\n"), {}),
    "date and clock last": (met("{i} {j} {d}"), {}),
    "date and clock first": (met("{d} {i} {j}"), {}),
    "quoted dates": (met("'{d:%d %b %Y %I:%M %p}','{i}','{j}'"), {}),
    "one day in American": (met("{d:%m/%d/%Y %H:%M},{i},{j}", "time,a,b\n"), {}),
    "thousands": (met("{t:,};{i};{j}", "time;a;b\n").replace(",", "."), {"decimal": "comma"}),
    "columns by name": (met("{k},{w},{j},{t},{i}", "time,p,q,r,s\n"), {"columns": ["q", "s", "r"]}),
    "columns by place": (met("{w} {t} {i} {w} {j}"), {"columns": [3, 5, 2]}),
    "JSON Lines": (met('{{"time": {t}, "u": {i}, "v": {j}}}'), {}),
}


@pytest.mark.parametrize("variant", PUBLISHED)
def test_traces_as_they_are_published(tmp_path, variant):
    content, options = PUBLISHED[variant]
    network = trace(tmp_path, content, 600, **options)
    assert (network.nodes, network.period) == (list("12345678"), 60)
    assert rounds(network, 60) == [[(min(i, j) - 1, max(i, j) - 1)] for i, j, _ in MET]


@pytest.mark.parametrize(
    ("content", "window", "message"),
    [
        ("time;a;b\n1.000;1;2\n1.070;2;3\n1.140;1;3\n", 200, "line 2.*decimal=point or comma"),
        (met("{t},n{i},n{j}", "time,a,b\n#N/A,n3,n8\n"), 200, "line 2: '#N/A n3 n8'"),
        ("time,a,b\n03/01/2021,1,2\n03/02/2021,2,3\n", 600, "line [23].*day_first="),
        (met("{t},{i},{j}"), 1e-15, "window of 1e-15 is too small"),
        (met("{t},{i},{j}") + f'9,"{"x" * 200_000}",1\n', 600, "line 61: a cell is longer than the limit"),
        (met("{i} {j} 5 {t}"), 600, "unclear"),
        (met("{k} {i} {j} {t}"), 600, "just counts the rows"),
    ],
    ids=range(7),
)
def test_a_doubtful_trace_is_refused_with_the_cause(tmp_path, content, window, message):
    with pytest.raises(ValueError, match=message):
        trace(tmp_path, content, window)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (met("{i},{j},7", "a,b,time\n"), "'time', is the same in every row"),
        (met("{i},{j},{k}", "a,b,time\n"), "just counts the rows"),
        (met("{i},{j},{t}", "a,b,time\n"), "one window.* span only 35400"),
    ],
    ids=range(3),
)
def test_an_implausible_reading_warns(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        trace(tmp_path, content, 1e6)


def test_a_traces_notes_reach_the_result(tmp_path, command):
    trace(tmp_path, "0,Ann,bo\n1,ann,bo\n2,07,7\n3,7,bo\n", 1)
    notes = " ".join(result(command("network=trace network.path=trace.csv network.window=9 rounds=2"))["notes"])
    assert all(part in notes for part in ("'Ann', 'ann'", "'07'", "look alike", "detected layout", "one window"))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1 2 0 150\n2 3 120 10\n1 3 250 0\n", {}),
        ("duration,start,from,to\n150,0,1,2\n10,120,2,3\n0,250,1,3\n", {}),
        ("1,2,x,0:02:30,0\n2,3,x,0:00:10,120\n1,3,x,0:00:00,250\n", {"columns": [1, 2, 5, 4]}),
    ],
)
def test_a_start_and_a_duration(tmp_path, content, options):
    network = trace(tmp_path, content, layout="duration", **options)
    assert (network.period, rounds(network, 3)) == (3, [[(0, 1)], [(0, 1), (1, 2)], [(0, 2)]])


def test_a_duration_is_never_negative_and_never_ignored_in_silence(tmp_path, caplog):
    with pytest.raises(ValueError, match="line 2"):
        trace(tmp_path, "1 2 0 150\n2 3 120 -10\n", layout="duration")
    with caplog.at_level(logging.INFO, "torchdec"):
        trace(tmp_path, "start,from,to,duration\n0,1,2,150\n120,2,3,10\n")
    assert "layout=duration uses 'duration'" in caplog.text


def test_a_trace_that_is_listed_by_node_is_not_read_as_sorted_by_time(tmp_path):
    rows = [(i, j, 10 + 977 * j + i) for i in range(1, 5) for j in range(1, 41) if i != j]
    network = trace(tmp_path, "".join(f"{i} {j} {t} {t + 120} 1 0\n" for i, j, t in rows), 3600)
    assert (network.layout, network.num_workers) == ("interval", 40)
    with pytest.raises(ValueError, match="unclear"):
        trace(tmp_path, "".join(f"{i} {j} {t}\n" for i, j, t in rows), 3600)


def test_columns_that_are_not_nodes(tmp_path):
    def read(content, **options):
        (tmp_path / "trace").write_text(content)
        return networks.Trace(tmp_path / "trace", 300, **options)

    with pytest.warns(UserWarning, match="the nodes '-1' count as workers, but may be codes"):
        read("".join(f"{300 * t},{t % 5},{-1 if t % 4 == 0 else (t + 1) % 5}\n" for t in range(20)), layout="tij")
    with pytest.raises(ValueError, match="seems to list positions, in 'x', 'y'"):
        read("time,id,x,y\n" + "".join(f"{300 * t},{t % 3},{t % 7},{t % 5}\n" for t in range(20)))
    passes = "".join(f"{k + 1},Sat{k % 4},Base{k % 3},2031-05-01 {k:02}:10:00\n" for k in range(20))
    assert read("Access,From Object,To Object,Start Time\n" + passes).num_workers == 7
    assert read("Access,Craft,Station,Start Time\n" + passes).num_workers == 7
    plan = read(
        "a contact +0 +300 1 2 9000\na contact +600 +900 2 3 9000\na range +0 +900 1 3 2\n", columns=[5, 6, 3, 4]
    )
    assert [plan.edge_index(k).tolist() for k in range(plan.period)] == [[[0, 1], [1, 0]], [[1, 2], [2, 1]]]
