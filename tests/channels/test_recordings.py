"""A row is a slot: whatever way a link was logged, it is replayed right or there is a message."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from channels.links.recordings import LOST, Reading, read_recording
from channels.links.trace import Trace
from cosim.inputs.files import InputFile
from helpers import first


def read(text, name="link.csv", slot_duration=10, lost=(), header=None, columns=None):
    content = text.encode() if isinstance(text, str) else text
    how = Reading("auto", columns, slot_duration, tuple(lost), header)
    found = read_recording(InputFile(Path(name), content), how)
    return found.delays.T.tolist(), " ".join(found.notes)


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


THREE_OF_FOUR = [[1, 1, LOST, 1] * 3]
PING = lines(
    "PING host.example (192.0.2.1) 56(84) bytes of data.",
    *(f"64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={9 * n}.5 ms" for n in (1, 2, 4)),
    "64 bytes from 192.0.2.1: icmp_seq=4 ttl=57 time=99.5 ms (DUP!)",
    "From 192.0.2.9 icmp_seq=5 Destination Host Unreachable",
    "",
    "--- host.example ping statistics ---",
    "6 packets transmitted, 3 received, +1 duplicates, 50% packet loss, time 5007ms",
)
MAC_PING = lines(
    "PING host.example (192.0.2.1): 56 data bytes",
    "Request timeout for icmp_seq 0",
    "64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=12.412 ms",
)
TIMES = lines(
    "seq,tx_time,rx_time", *(f"{n},{10 * n},{10 * n + 15 + n % 2 * 20}" for n in range(40))
)
TIMES = TIMES.replace("1,10,45", "1,10,25", 1)
PROBE = lines(
    "Seq,Status,Latency", *(f"{n},{'Success,25' if n % 4 else 'TimedOut,0'}" for n in range(8))
)
WINDOWS_PING = lines(
    "",
    "Pinging 192.0.2.1 with 32 bytes of data:",
    "Reply from 192.0.2.1: bytes=32 time=14ms TTL=57",
    "Request timed out.",
    "Reply from 192.0.2.1: bytes=32 time<1ms TTL=57",
    "",
    "Ping statistics for 192.0.2.1:",
    "    Packets: Sent = 3, Received = 2, Lost = 1 (33% loss),",
)


@pytest.mark.parametrize(
    ("text", "keys", "delays"),
    [
        (lines("time_s,rtt_ms", *(f"{n / 100},45" for n in range(5))), {}, [[5] * 5]),
        (lines("rtt", *[8.5, 8.5, '""', 8.5] * 3), {"lost": [""]}, THREE_OF_FOUR),
        (lines("rtt", *[8.5, 8.5, "", 8.5] * 3), {"lost": [""]}, THREE_OF_FOUR),
        (lines("rtt", *[8.5, 8.5, -1.0, 8.5] * 3), {"lost": ["-1"]}, THREE_OF_FOUR),
        (lines("rtt", *[8.5, 8.5, "nan", 8.5] * 3), {"lost": ["NaN"]}, THREE_OF_FOUR),
        (lines("t,rtt", "0,5", "NaN,NaN", "2,5"), {"lost": ["NaN"]}, [[1, LOST, 1]]),
        (lines("timeout", "timeout", 8.5), {"lost": ["timeout"]}, [[LOST, LOST, 1]]),
        (lines("seq,lost", "0,0", "1,1", "2,0"), {"slot_duration": None}, [[0, LOST, 0]]),
        (lines("error", 0, 1, 0), {"slot_duration": None, "lost": ["1"]}, [[0, LOST, 0]]),
        (lines(",0,1", "0,1,1", "1,1,0"), {"slot_duration": None}, [[0, 0], [0, LOST]]),
        (lines("101,102", *["4.5,17.25"] * 3), {"header": True}, [[1] * 3, [2] * 3]),
        (lines("# t rtt", "0.0e+00 1.5e+01", "1.0e+00 5.0e+00"), {}, [[2, 1]]),
        (lines('"a" "b"', '"1" 5 15', '"2" 25 35'), {}, [[1, 3], [2, 4]]),
        (lines("time,rtt", "s,ms", "0,15", "1,5"), {}, [[2, 1]]),
        (lines(0, 3, 3, 12, 40), {"name": "cell.up"}, [[0, 0, LOST, LOST]]),
        (PING, {}, [[1, 2, LOST, 4, LOST, LOST]]),
        (PING, {"slot_duration": None}, [[0, 0, LOST, 0, LOST, LOST]]),
        (PING.replace("6 packets", "\x1b[1m6\xa0packets"), {}, [[1, 2, LOST, 4, LOST, LOST]]),
        (TIMES, {}, [[2, 2] + [2, 4] * 19]),
        (
            lines("sent,received", *(f"17000000{n}.10,17000000{n}.13" for n in range(10, 30))),
            {"slot_duration": 0.01},
            [[3] * 20],
        ),
        (PROBE, {"lost": ["TimedOut"]}, [[LOST, 3, 3, 3] * 2]),
        (PROBE, {"lost": ["0"]}, [[LOST, 3, 3, 3] * 2]),
        (lines("n,rtt,reply", *(f"{n},14,icmp_seq={n} ttl=61" for n in range(3))), {}, [[2] * 3]),
        (lines(12), {"name": "cell.up"}, [[0, 0, 0, 0, 0, LOST]]),
        (lines(25), {"name": "cell.up"}, [[0, LOST, 0, LOST, LOST]]),
        (MAC_PING, {}, [[LOST, 2]]),
        (WINDOWS_PING.encode("utf-16"), {}, [[2, LOST, 1]]),
    ],
)
def test_a_log_is_read_as_it_was_meant(text, keys, delays):
    assert read(text, **keys) == (delays, "")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (lines("rtt", *[8.5, 8.5, "", 8.5] * 3), "3 blank lines among the data of link.csv are pa"),
        (lines("101,102", *["4.5,7.25"] * 12), "row 1 could name the columns"),
        (lines("n,rtt", "1,5", "2,6", "3,7", "Total,18"), "row 5 sums the others up"),
        (lines("t,rtt", "0,5", "1,5", "2,5", "7,5", "8,5"), "column 't' of link.csv has uneven"),
        (lines(*(f"{n / 10},5.5" for n in range(1, 20))), "column 0 of link.csv only rises"),
    ],
)
def test_a_doubt_becomes_a_warning_of_the_result(tmp_path, text, note):
    (tmp_path / "link.csv").write_text(text)
    channel = {"kind": "trace", "path": tmp_path / "link.csv", "slot_duration": 10}
    assert note in " ".join(first(count=2, channel=channel, slots=10, warmup=0).warnings)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (lines("rtt", 8.5, '""', 8.5), {}, r'row 3.*set lost = \[""\]'),
        (lines("timeout", "timeout", 8.5, 9), {}, r'row 1.*set lost = \["timeout"\]'),
        (lines("rtt", 8.5, -1, 8.5), {}, r'row 3.*set lost = \["-1"\]'),
        (lines("near,far", "8,42 ms", "8,42 ms"), {}, "row 2, column 'far': found '42 ms'"),
        (lines("error", 0, 1, 0), {"slot_duration": None}, "does 1 mean a loss.*set lost"),
        (lines("rtt,ttl", "8,57", "9,57"), {}, "'ttl' seems to hold no delays"),
        (lines("a_ms,b_s", "8,0.01", "9,0.02"), {}, "delays in ms and in s"),
        (lines(2, 4, 6), {"name": "cell.up", "slot_duration": None}, "set slot_duration"),
        (lines("4,0.2", "5,0.5", "6,0.3"), {}, "histogram.*values, probabilities"),
        (lines("rtt,count", "12,40", "9,17", "30,2"), {}, "histogram"),
        (lines("rtt,F", "9,0.2", "12,0.9", "30,1"), {}, "histogram"),
        (lines("rtt,success", "8,1", "0,0", "9,1"), {}, "'success' seems to hold no delays"),
        (lines("t,b", *(f"{n},{n + 2 + n % 2 * 3}" for n in range(60))), {}, "like a clock"),
        (TIMES.replace(",25\n", ",5\n"), {}, "no earlier than that in 'tx_time'"),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_remedy(text, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        read(text, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        (PROBE, {}, 'add ["TimedOut"] to `lost`'),
        (PROBE, {"columns": ("Latency",)}, 'add ["TimedOut"] to `lost`'),
        (PROBE, {"lost": ["timed out"]}, "matches nothing"),
        (lines("rtt,code", "8,200", "0,504", "9,200"), {"columns": ("rtt",)}, "'504'"),
        (lines("host,rtt", *["a,5", "b,50"] * 4), {}, "column 'host' of link.csv tells rows apart"),
        (TIMES, {"columns": ("rx_time",)}, "rises like a clock"),
        (lines("4,0.2", "5,0.5", "6,0.3"), {"columns": (0,)}, "histogram"),
        (lines(12), {}, "could be mahimahi's"),
        (PING, {"lost": ["-1"]}, "matches nothing"),
    ],
)
def test_what_could_change_the_meaning_gives_a_message(text, keys, note):
    assert note in read(text, **keys)[1]


def test_a_trace_says_what_it_has_read(tmp_path):
    (tmp_path / "probe.csv").write_text(PROBE)
    assert Trace(path=tmp_path / "probe.csv", slot_duration=10, lost=["0"]).readings() == [
        "probe.csv: table of delays; columns used: 'Latency'; left out: 'Seq', 'Status'; "
        "8 rows, 25% lost, mean delay 3 slots"
    ]


def test_a_clock_is_no_terminals_link(tmp_path):
    (tmp_path / "link.csv").write_text(lines("time_s,rtt_ms", *(f"{n}.5,45" for n in range(40))))
    channel = {"kind": "trace", "path": tmp_path / "link.csv", "slot_duration": 10}
    result = first("wiener", ["round-robin"], 2, channel=channel | {"subchannels": 2})
    assert result.per_terminal["age"].tolist() == [6, 6]


NAMES = [["rtt", "near", "far"], ["101", "102", "103"], ["0", "1", "2"], ["RTT 1", "RTT 2", "x"]]


def written(rng, values):
    """As some program or person might save these delays, of which NaN is a loss."""
    pick = lambda *options: options[rng.integers(len(options))]  # noqa: E731
    rows, width = values.shape
    frame = pd.DataFrame(values, columns=pick(*NAMES)[:width])
    if clock := pick(None, None, "time", "Time (s)", "seq", "elapsed_ms", "timestamp", "when"):
        frame.insert(pick(0, 0, width), clock, pick(0, 1, 1.7e9) + np.arange(rows) * pick(1, 0.25))
    mark, separator, text = pick("", "NaN", "-1", "timeout"), pick(*",;\t "), io.StringIO()
    mark = mark or "NA" * (separator == " ")
    if pick(True, False, False, False):
        names = pick(separator.join(name.replace(" ", "_") for name in frame), "")
        np.savetxt(text, frame.fillna(-1), delimiter=separator, header=names)
        mark = "-1"
    else:
        frame.index += (is_r := pick(True, False, False))
        frame.to_csv(
            text,
            sep=separator,
            na_rep=mark,
            header=is_r or pick(True, True, False),
            index=is_r or pick(True, False),
            index_label=False if is_r else None,
            decimal=pick(".", ",") if separator == ";" else ".",
            quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC),
            lineterminator="\n",
        )
    title = pick("", "", "Link test, hall 2\n", "# measured indoors\n", "Measurement\n\n")
    content = (title + text.getvalue() + pick("", "\n")).replace("\n", pick("\n", "\r\n"))
    return content.encode(pick("utf-8", "utf-8-sig", "utf-16")), pick([mark], [mark], [])


def test_no_written_variant_of_a_table_gives_other_numbers_without_a_message():
    rng, clean = np.random.default_rng(0), 0
    for _ in range(1500):
        values = rng.uniform(3, 60, (rng.integers(12, 40), rng.integers(1, 4)))
        values = values.round(rng.integers(1, 4))
        values[rng.random(values.shape) < rng.choice([0, 0.1, 0.3])] = np.nan
        content, lost = written(rng, values)
        try:
            delays, notes = read(content, lost=lost)
        except cosim.InputError:
            continue
        is_needless = notes.startswith("lost = ") and not np.isnan(values).any()
        if not notes or (is_needless and notes.endswith("remove it")):
            assert delays == np.nan_to_num(np.ceil(values.T / 10), nan=LOST).tolist(), content
            clean += 1
    assert clean > 500, "a reader that doubts everything would pass too"
