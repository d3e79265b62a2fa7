"""Whatever the dialect and language of a ping log, it gives its own numbers or a message."""
# ruff: noqa: E501

import math
from pathlib import Path

import numpy as np
import pytest

import cosim
from channels.links.recordings import LOST, Reading, read_recording
from cosim.inputs.files import InputFile

HOST = "192.0.2.7"
LINUX = f"PING {HOST} ({HOST}) 56(84) bytes of data."
LINUX_END = "\n--- a ping statistics ---\n{n} packets transmitted, {r} received, {p}% packet loss"
BSD_END = (
    "\n--- a ping statistics ---\n{n} packets transmitted, {r} packets received, {p}% packet loss"
)
REPLY = "64 bytes from 192.0.2.7: icmp_seq={s} ttl=61 time={t}.0 ms"
# The first number, the encoding, the heading, a reply, the ways to write a loss, and the summary.
DIALECTS = [
    (1, "utf-8", LINUX, REPLY, ["", "no answer yet for icmp_seq={s}", "From 192.0.2.1 icmp_seq={s} Destination Host Unreachable"], LINUX_END),
    (1, "utf-8", "PING ::1(::1) 56 data bytes", "64 bytes from ::1: icmp_seq={s} ttl=64 time={t} ms", [""], LINUX_END),
    (1, "utf-8", f"PING {HOST} ({HOST}) 56(84) Bytes an Daten.", "64 Bytes von 192.0.2.7: icmp_seq={s} ttl=61 Zeit={t},0 ms", [""], "{n} Pakete übertragen, {r} empfangen, {p}% Paketverlust, Zeit 9ms"),
    (1, "utf-8", f"PING {HOST} ({HOST}) 56(84) 字节的数据。", "64 字节，来自 192.0.2.7: icmp_seq={s} ttl=61 时间={t} 毫秒", [""], "已发送 {n} 个包， 已接收 {r} 个包, {p}% packet loss"),
    (0, "utf-8", f"PING {HOST} ({HOST}): 56 data bytes", REPLY, ["", "Request timeout for icmp_seq {s}"], BSD_END),
    (0, "utf-8", "PING6(56=40+8+8 bytes) ::1 --> ::1", "16 bytes from ::1, icmp_seq={s} hlim=64 time={t}.000 ms", [""], BSD_END),
    (0, "utf-8", f"PING {HOST} ({HOST}): 56 data bytes", REPLY.replace("icmp_", ""), [""], BSD_END),
    (None, "utf-16", f"Pinging {HOST} with 32 bytes of data:", "Reply from 192.0.2.7: bytes=32 time={t}ms TTL=61", ["Request timed out.", "General failure."], "\nPing statistics for 192.0.2.7:\n    Packets: Sent = {n}, Received = {r}, Lost = {l} ({p}% loss),\nApproximate round trip times in milli-seconds:\n    Minimum = 1ms, Maximum = 9ms, Average = 4ms\nControl-C\n^C"),
    (None, "cp850", "Haciendo ping a 2001:db8::7 con 32 bytes de datos:", "Respuesta desde 2001:db8::7: tiempo={t}ms ", ["Tiempo de espera agotado para esta solicitud."], "\nEstadísticas de ping para 2001:db8::7:\n    Paquetes: enviados = {n}, recibidos = {r}, perdidos = {l}\n    ({p}% perdidos),"),
    (None, "cp850", f"Envoi d'une requête 'Ping'  {HOST} avec 32 octets de données\xa0:", "Réponse de 192.0.2.7\xa0: octets=32 temps={t} ms TTL=61", ["Délai d'attente de la demande dépassé."], "    Paquets\xa0: envoyés = {n}, reçus = {r}, perdus = {l} (perte {p}%),"),
    (None, "cp866", f"Обмен пакетами с {HOST} по с 32 байтами данных:", "Ответ от 192.0.2.7: число байт=32 время={t}мс TTL=61", ["Превышен интервал ожидания для запроса."], "    Пакетов: отправлено = {n}, получено = {r}, потеряно = {l}\n    ({p}% потерь)"),
    (None, "cp932", f"{HOST} に ping を送信しています 32 バイトのデータ:", "192.0.2.7 からの応答: バイト数 =32 時間 ={t}ms TTL=61", ["要求がタイムアウトしました。"], "    パケット数: 送信 = {n}、受信 = {r}、損失 = {l} ({p}% の損失)、"),
    (None, "cp850", f"Skickar signaler till {HOST} med 32 byte data:", "Svar från 192.0.2.7: byte=32 tid={t}ms TTL=61", ["Begäran gjorde timeout."], "    Paket: Skickade = {n}, Mottagna = {r}, Förlorade = {l} ({p} %),"),
]  # fmt: skip
WINDOWS_REPLY = "Reply from 192.0.2.7: bytes=32 time<1ms TTL=61"


def read(*lines, lost=(), slot_duration=1, encoding="utf-8"):
    file = InputFile(Path("ping.txt"), "\n".join(lines).encode(encoding))
    found = read_recording(file, Reading("auto", None, slot_duration, lost, None))
    return found.delays[:, 0].tolist(), " ".join(found.notes)


def replies(*numbers, time=4):
    return [REPLY.format(s=number % 2**16, t=time) for number in numbers]


def summary(sent, received):
    return LINUX_END.format(n=sent, r=received, p=100 - 100 * received // sent)


@pytest.mark.parametrize(
    ("lines", "delays"),
    [
        (replies(801, 802, 804), [4, 4, LOST, 4]),
        (["PING ::1(::1) 56 data bytes", *replies(1, 2)], [4, 4]),
        ([LINUX, *replies(3), summary(4, 1)], [LOST, LOST, 4, LOST]),
        (replies(65534, 65537), [4, LOST, LOST, 4]),
        (replies(1, 40002), [4, *[LOST] * 40000, 4]),
        ([LINUX, *replies(1, 40000, 80000), summary(80000, 3)], [4, *[LOST] * 39998, 4, *[LOST] * 39999, 4]),
        ([*replies(1, *range(3, 9)), *replies(2, time=700), *replies(9)], [4, 700, *[4] * 7]),
        ([*replies(65535, 65537), *replies(65536, time=90)], [4, 90, 4]),
        ([*replies(1, 2), replies(1)[0] + " (DUP!)", *replies(3)], [4] * 3),
        (["C:\\Users\\me>ping -t a", WINDOWS_REPLY, "12:00:01,50", WINDOWS_REPLY, "PS C:\\>"], [1, 1]),
        ([WINDOWS_REPLY, "Reply from 192.0.2.1: Network is down.", "Sent = 2, Received = 2, Lost = 0"], [1, LOST]),
    ],
)  # fmt: skip
def test_a_log_gives_its_own_numbers(lines, delays):
    assert read(*lines) == (delays, "")


@pytest.mark.parametrize(
    ("lines", "delays", "note"),
    [
        (replies(1, 2, 3, 4, 5, 2, 4), [4] * 5 + [LOST, 4] * 2, "2 runs"),
        ([LINUX, summary(2, 0), LINUX, *replies(1)], [LOST, LOST, 4], "2 runs"),
        ([*replies(9, 10), summary(10, 10)], [4, 4], "summary counts 10 replies"),
        ([LINUX, *replies(3)], [LOST, LOST, 4], "2 requests before this one"),
        ([WINDOWS_REPLY, "Moved the antenna", WINDOWS_REPLY], [1, 1], 'lost = ["Moved the antenna"]'),
        ([*replies(1), "64 bytes from 192.0.2.7: icm", *replies(3)], [4, LOST, 4], "line 2: this"),
        ([f"[{n}.0] {replies(n)[0]}" for n in (1, 2, 3, 65541)], [4, 4, 4, LOST, 4], "65,538 s"),
    ],
)  # fmt: skip
def test_a_doubt_gives_a_message(lines, delays, note):
    found, notes = read(*lines)
    assert found == delays
    assert note in notes


def test_lost_lists_times_and_the_words_of_a_time_out():
    late = [*replies(1, time=12000), *replies(2)]
    with pytest.raises(cosim.InputError, match="list the value in `lost`"):
        read(*late)
    assert read(*late, lost=("12000",)) == ([LOST, 4], "")
    assert read(WINDOWS_REPLY, "Aikakatkaisu.", lost=("aikakatkaisu",)) == ([1, LOST], "")


def test_a_reply_without_a_time_is_a_delivery_but_no_delay():
    bare = "16 bytes from 192.0.2.7: icmp_seq=1 ttl=61"
    assert read(bare, slot_duration=None) == ([0], "")
    with pytest.raises(cosim.InputError, match="line 1: the reply states no time"):
        read(bare)


def written_run(rng, dialect):
    """The lines of a run or an excerpt of one, and the delays that they stand for."""
    pick = lambda *options: options[rng.integers(len(options))]  # noqa: E731
    origin, _, heading, reply, failures, ending = dialect
    skipped = pick(0, 0, 0, 800, 2**16 - 15, 2**17 - 15)
    delays = rng.integers(1, 300, rng.integers(5, 40))
    delays[rng.random(len(delays)) < pick(0, 0.1, 0.5)] = LOST
    delays[rng.integers(len(delays))] = 7
    stamp = pick("", "", "[{}.250000] ", "2024-03-01 12:00:07 - ", "Fri Mar  1 12:00:07 UTC 2024: ")
    failure, body = pick(*failures), {}
    for at, delay in enumerate(delays):
        number = skipped + at + (origin or 0)
        if line := (failure if delay == LOST else reply).format(s=number % 2**16, t=delay):
            body[at] = stamp.format(1_700_000_000 + number) + line
            if origin is not None and delay != LOST and rng.random() < 0.05:
                body[at] += f"\n{body[at]} (DUP!)"
    has_heading, has_summary = not skipped and pick(True, True, False), pick(True, False)
    sent, received = skipped + len(delays), skipped + int((delays != LOST).sum())
    percent = math.floor(100 * (1 - received / sent))
    ending = ending.format(n=sent, r=received, l=sent - received, p=percent)
    is_whole = has_summary and not skipped
    # Nothing in an excerpt tells of silent losses beyond its first and last lines.
    first, last = 0 if is_whole or has_heading else min(body), None if is_whole else max(body) + 1
    prompt = pick("", "me@lab:~$ ping a" if origin is not None else "C:\\Users\\me>ping a")
    lines = [prompt, *[heading] * has_heading, *body.values(), *[ending] * has_summary]
    return lines, delays[first:last].tolist()


def test_no_written_log_gives_other_numbers_without_a_message():
    rng, silent = np.random.default_rng(0), np.zeros(len(DIALECTS), int)
    for trial in range(100 * len(DIALECTS)):
        dialect = DIALECTS[which := trial % len(DIALECTS)]
        runs = [written_run(rng, dialect)]
        if rng.random() < 0.1 and dialect[2] in (second := written_run(rng, dialect))[0]:
            runs.append(second)
        lines = [line for run in runs for line in run[0]]
        delays, notes = read(*lines, encoding=dialect[1])
        if not notes:
            assert delays == [delay for run in runs for delay in run[1]], "\n".join(lines)
            silent[which] += 1
    assert silent.min() > 30, "a reader that doubts everything would pass too"
