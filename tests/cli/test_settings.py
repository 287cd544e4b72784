"""Edges and gains as people save them give the clean result, or the place and the cause."""

import math
from pathlib import Path

import pytest
from hypothesis import HealthCheck, example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from tests.support import DATA, needs_data
from torchbank.cli import tables


def saved(name, content):
    if not name:
        return content
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def values(quantities):
    return [quantity.value for quantity in quantities]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("", "31.5,1000,2500"),
        ("", "31.5 Hz, 1k, 2.5 kHz"),
        ("", "31,5; 1 000; 2k5"),
        ("", "31.5 1 kHz 2.5e3"),
        ("e.csv", "31.5\n1000\n2500"),
        ("e.csv", "31,5\n1000\n2500\n"),
        ("e.csv", "31.5,1000,2500\n"),
        ("e.csv", "edges;31,5;1000;2500\n"),
        ("e.csv", "\ufeffedge_hz\r\n31.5\r\n\r\n1000\r\n2500\r\n"),
        ("e.csv", "Band edges\nExported in 2024\n\nEdge (Hz)\n31,5\n1.000\n2.500\n"),
        ("e.csv", 'edge_hz\n31.5\n"1,000"\n"2,500"\n'),
        ("e.csv", "edge\nkHz\n0,0315\n1\n2,500\n"),
        ("e.txt", "# edges in kHz\n0.0315\n# band edges\n1  # middle\n2.5\n"),
        ("e.txt", "Frequency\r31.5\r1\u202f000\r2'500".encode("utf-16")),
        ("e.csv", "H\xf6he;Lower;Upper\na;31,5;1\xa0kHz\nb;1k;2500\n;;\n".encode("cp1252")),
        ("e.csv", 'sep=,\nlow,note,high\n31.5,"two\nlines",1000\n1000,12" cone,2500\n'),
        ("e.md", "| low Hz | high Hz |\n|---|--:|\n| 31.5 | 1k |\n| 1k | 2.5k |\n"),
        ("e.txt", "31.5   1000\n1000   2500\n"),
        ("e.json", "[31.5, 1000, 2500]"),
        ("e.json", "[[31.5, 1000], [1000, 2500]]"),
        ("e.json", '\ufeff{"Edges": ["31,5", "1 kHz", 2500,], // mine\n "url": "a//b"}'),
        ("e.json", '{"unit": "kHz", "edges": [0.0315, 1, 2.5]}'),
        ("e.toml", '```toml\n[bank]\nedges =\xa0[31.5, "1k", 2_500]\n```\n'),
        ("e.toml", "[[band]]\nlow = 31.5\nhigh = 1000\n[[band]]\nlow = 1000\nhigh = 2500\n"),
    ],
)
def test_edges(name, content):
    assert values(tables.read_edges(saved(name, content))) == [31.5, 1000, 2500]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("", "125=-1.5,1k=+3,4k=-inf"),
        ("", "125 Hz = -1,5 dB; 1 kHz: 3; 4k=mute"),
        ("g.csv", "125,-1.5\n1000,3\n4000,-inf\n"),
        ("g.csv", "My room\n125;-1,5\n1000;3\n4000;-inf\n"),
        ("g.csv", "EQ gains, May\nGain (dB),Centre (kHz)\n\u22121.500,.125\n3,1\n-inf,4\n"),
        ("g.tsv", "\tfreq\tgainDb\n0\t125\t-1,5\n1\t1k\t+3 dB\n2\t4k\tmute\n"),
        ("g.txt", "Frequency (Hz)  Gain (dB)\n125  -1.5\n1 kHz  3 dB\n4000  -inf\n"),
        ("g.csv", "Hz,125,1k,4k\ndB,-1.5,3,-inf\n"),
        ("g.csv", "Frequency;Gain\n125,0 Hz;-1,5 dB\n1,0 kHz;3,0 dB\n4,0 kHz;-inf dB\n"),
        ("g.csv", "EQ gains, May; room 2\n\n125\t-1,5\n1000\t3\n4000\t-inf\n"),
        ("g.csv", "note,hz,db\nlow; warm,125,-1.5\n,1k,3\nhigh|air,4k,-inf\n"),
        ("g.csv", "hz;db\n125;\u20131,5\n1\xa0000;3\n4k;-inf\n".encode("cp1252")),
        ("g.csv", "hz;db\n125;\u22121,5\n1k;3\n4k;-inf\n".encode("utf-16-le")),
        ("g.csv", "hz,db,\u5907\u6ce8\n125,-1.5,\u4f4e\u97f3\n1k,3,\n4k,-inf,\n".encode("gbk")),
        ("g.json", '[{"125": -1.5}, {"1k": 3}, {"4k": "mute"}]'),
        ("g.json", '{"unit": "kHz", "gains": {"0.125": -1.5, "1": 3, "4": "mute"}}'),
        ("g.json", '{"gains": {"125": -1.5, "1k": 3, "4 kHz": "-inf"}}'),
        ("g.json", "[[125, -1.5], [1000, 3], [4000, -Infinity]]"),
        ("g.json", '[{"f": 125, "db": -1.5}, {"db": 3, "f": 1e3}, {"f": "4k", "db": "mute"}]'),
        ("g.toml", "[gains]\n125 = -1.5\n1k = 3\n4k = -inf\n"),
        ("g.toml", "frequencies = [125, 1000, 4000]\ngains_db = [-1.5, 3, -inf]\n"),
    ],
)
def test_gains_at_frequencies(name, content):
    found = tables.Gains(saved(name, content))
    assert values(found.frequencies) == [125, 1000, 4000]
    assert found.gains == [-1.5, 3, -math.inf]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.csv", "low_hz,high_hz,gain_db\n250,1k,-3\n1k,4k,2\n"),
        ("g.csv", "edge_hz,gain_db\n250,-3\n1k,2\n4k,\n"),
        ("g.json", '{"edges": [250, 1000, 4000], "gains": [-3, 2]}'),
        ("g.toml", "crossovers = [250, 1000, 4000]\ngains = [0, -3, 2, 0]"),
    ],
)
def test_a_file_of_gains_may_bring_its_edges(name, content, noise, run, refusal):
    noise()
    command = "eq in.wav --force -o out.wav --gains"
    assert run(command, saved(name, content)) == run(command, "0,-3,2,0", "--edges", "250,1k,4k")
    assert "has its own edges" in refusal(command, name, "--mel", 4)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("", "100,1O0", "value 2: '1O0' is not a frequency"),
        ("", "1,000,2,000", "value 2: 0 Hz is not above"),
        ("e.csv", "edge_hz\n1.000\n2.000\n", "line 2: '1.000' could be 1000 Hz or 1 Hz"),
        ("e.csv", "31,5\n62,5\n", "line 1: '31,5' could be one number or two"),
        ("e.csv", "edge_hz\nabout 30\n500\n", "line 2: 'about 30' is not"),
        ("e.csv", "#DIV/0!\n500\n900\n", "line 1: '#DIV/0!' is not"),
        ("e.csv", 'edge_hz\n""\n500\n', "line 2: an empty value is not"),
        ("e.csv", "edge_hz\n1.2.3\n", "line 2: '1.2.3' is not"),
        ("e.csv", "edge_hz\n100\n\n500\n500\n", "line 5: 500 Hz is not above"),
        ("e.csv", "low,high\n0,100\n200,300\n", "line 3: this band starts at 200 Hz"),
        ("e.csv", "low,high\n0,31,5\n", "line 2: 3 values stand under 2 names"),
        ("e.csv", "center_hz\n125\n250\n", "has no band edges"),
        ("e.csv", "", "no column of numbers"),
        ("e.xlsx", b"PK\x03\x04", "if it is a workbook, save it as CSV"),
        ("e.json", '{"edges": [\n100,\n1k]}', "line 3: not valid JSON"),
        ("e.json", '{"edges": [\n100,\ntrue]}', r"e.json, edges\[1\]: 'true' is not"),
        ("e.json", '{"edges": [100],\n"edges": [200]}', "e.json: 'edges' is given twice"),
        ("e.toml", "\nedges = [1k]", "not valid TOML.*line 2"),
        ("e.csv", "1,080\n1,270\n920\n", "line 1: '1,080' could be 1080 Hz or 1.08 Hz"),
        ("g.csv", "Type,Fc,Q,Gain\nPK,125,0.7,3\n", "line 1: 'Q' and 'Type' cannot be applied"),
        ("g.csv", "Fc;Gain;BW (oct)\n125;3;1\n", r"line 1: 'BW \(oct\)' cannot"),
        ("g.csv", "channel,hz,db\nleft,125,3\n", "line 1: 'channel' cannot"),
        ("g.csv", "Hz,125,1k\ndB,1,2\nQ,1,1\n", "line 3: 'Q' cannot"),
        ("g.json", '[{"fc": 125, "q": 1, "gain": 3}]', "'q' cannot"),
        ("g.toml", "preamp = -3\n[gains]\n125 = 3", "g.toml, preamp: 'preamp' cannot"),
        ("g.csv", "hz,db\n125,3\n250,\n", "line 3: an empty value is not a gain"),
        ("g.csv", "hz,db\n125,3 Hz\n", "line 2: '3 Hz' is not a gain"),
        ("g.csv", "hz,db\n125,300\n", "line 2: a gain of 300 dB is too large"),
        ("g.csv", "hz,gain_linear\n125,2\n", "has no gains"),
        ("g.csv", "Frequenz,Gain\n125,2\n", "line 1: 'Frequenz' is not a known name"),
        ("g.csv", "band,gain\n0,2\n2,1\n", "line 3: the bands are not numbered in a row"),
        ("g.json", '[{"f": 125, "db": 1}, {"f": 250}]', r"\[1\]: an empty value"),
        ("g.json", '[{"f": 125, "left": {"db": 1}, "right": {"db": 2}}]', "both mean 'gain'"),
        ("g.json", '{"gains": [NaN]}', "'NaN' is not a gain"),
        ("g.json", '{"f": ["1.000"], "gains": [1.5]}', "could be 1000 Hz or 1 Hz"),
        ("g.toml", "f = [125, 250]\ngains = [1]", "2 frequencies and 1 gain"),
    ],
)
def test_faults_are_placed(name, content, message):
    read = tables.Gains if name.startswith("g") else tables.read_edges
    with pytest.raises(ValueError, match=message):
        read(saved(name, content))


@pytest.mark.parametrize(
    "content",
    ["920\n1,080\n1,270\n", "Hz\n920\n1.080\n1.270\n", "low\thigh\n920\t1,080\n1,080\t1,270\n"],
)
def test_thousands_separators_are_read_where_only_they_ascend(content):
    assert values(tables.read_edges(saved("e.csv", content))) == [920, 1080, 1270]


def test_a_number_in_json_is_never_ambiguous():
    edges = tables.read_edges(saved("e.json", "[1e-7, 31.125, 62.125, 1e3]"))
    assert values(edges) == [1e-7, 31.125, 62.125, 1000]


def test_unknown_numbers_beside_gains_are_not_dropped_silently(noise, attempt):
    noise()
    table = saved("g.csv", "hz,db,Guete,note\n125,3,0.7,warm\n")
    status, _, err = attempt("eq in.wav -o out.wav --gains", table)
    assert (status, err) == (
        0,
        "torchbank: warning: g.csv: the numbers under 'Guete' are not used\n",
    )


WORDS = [
    *'\n\n,,;\t |"[]{}=:.-#',
    "1",
    "250",
    "1k",
    "1e999",
    "edges",
    '"gain"',
    "hz",
    "low",
    "band",
]


@hypothesis_settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(WORDS)).map("".join), st.sampled_from(["a.csv", "a.json", "a.toml"])
)
@example("[[], []]", "a.json")
@example('"\n1\n', "a.csv")
def test_any_text_gives_values_or_a_message_with_the_files_name(text, name):
    for read in (tables.read_edges, tables.Gains):
        try:
            assert read(saved(name, text))
        except ValueError as error:
            assert str(error).startswith(name)


@needs_data
@pytest.mark.parametrize(
    ("name", "count", "second"),
    [("bark_edges", 25, 100), ("bs_roformer_edges", 63, 32.3), ("third_octave", 31, 28.184)],
)
def test_published_tables(name, count, second):
    edges = values(tables.read_edges(str(DATA / "tables" / f"{name}.csv")))
    assert (len(edges), edges[1]) == (count, second)
