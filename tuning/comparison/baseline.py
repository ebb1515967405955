"""Builds and runs benches/baseline, and makes its script from what the two ends got from Muster in one call."""

from __future__ import annotations

import contextlib
import functools
import re
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rigs.harness import ROOT, TARGET, Child
from rigs.proxy_load import wait_until_bound

CALLER, CALLEE = 0, 1
# The baseline tells legs apart by the first character after the Call-ID's "@". On the caller's leg that is the "1" of
# 127.0.0.1. Invited legs get letters.
OWN_LEG = "1"


@functools.cache
def binary() -> Path:
    (folder := TARGET / "baseline").mkdir(parents=True, exist_ok=True)
    command = ["rustc", "--edition=2024", "-Copt-level=3", "--crate-name=baseline", "benches/baseline/main.rs"]
    subprocess.run([*command, "--out-dir", folder], cwd=ROOT, check=True)
    return folder / "baseline"


@contextlib.contextmanager
def running(folder: Path, transport: str, port: int, segments: bool, script: str, core: int) -> Iterator[Child]:
    """With `segments`, it uses UDP segmentation offload, as Muster does only while `sip.gather` is set."""
    (folder / "script").write_text(script)
    with Child(
        [binary(), transport, str(port), folder / "script", *(["segments"] if segments else [])],
        folder / "baseline.log",
        core,
    ) as baseline:
        wait_until_bound(baseline, port, transport)
        yield baseline


def tracing(log: Path) -> list[str]:
    """The options with which SIPp logs its messages."""
    return ["-trace_msg", "-message_file", str(log)]


@dataclass(frozen=True)
class Message:
    call_id: bytes
    # A method, or a status and a method.
    kind: str
    text: bytes

    @staticmethod
    def parse(text: bytes) -> Message:
        [call_id], [method] = re.findall(rb"\nCall-ID: (.*)\r", text), re.findall(rb"\nCSeq: \d+ (.*)\r", text)
        return Message(call_id, ((text[8:12] if text.startswith(b"SIP/") else b"") + method).decode(), text)


def without_repeats(texts: Iterable[bytes]) -> list[Message]:
    return list({(message.call_id, message.kind): message for message in map(Message.parse, texts)}.values())


def received(log: Path) -> list[Message]:
    """The messages that a SIPp log shows as received, without retransmissions."""
    data = log.read_bytes()
    starts = re.finditer(rb"message received \[(\d+)\] bytes :\n\n", data)
    return without_repeats(data[found.end() : found.end() + int(found[1])] for found in starts)


def recorded(file: Path) -> list[list[Message]]:
    """What the generator's caller and its callee received, from the file that `--record` wrote."""
    lines = [line.split() for line in file.read_text().splitlines()]
    return [without_repeats(bytes.fromhex(text) for side, text in lines if side == end) for end in ("Caller", "Callee")]


class Script:
    """Builds the text that benches/baseline/script.rs reads. Each recorded message must be sent exactly once a call."""

    def __init__(self, ports: Sequence[int], recorded: Sequence[Sequence[Message]]) -> None:
        self.lines = [f"peer {port}" for port in [0, *ports]]
        self.unsent = [list(messages) for messages in recorded]

    def on(self, kind: str, leg: str = OWN_LEG) -> None:
        self.lines.append(f"on {leg} {kind if ' ' in kind else '--- ' + kind}")

    def send(self, peer: int, kind: str, leg: str = OWN_LEG) -> None:
        message = next((message for message in self.unsent[peer] if message.kind == kind), None)
        if message is None:
            raise RuntimeError(f"Muster sent no {kind} in the recorded call")
        self.unsent[peer].remove(message)
        start, _, rest = message.text.partition(b"\nCall-ID: " + message.call_id)
        host = message.call_id.partition(b"@")[2]
        if leg != OWN_LEG:
            # Pad the Call-ID to the length of Muster's. SIPp's part, before the "@", has about ten characters.
            host = leg.encode() * max(1, len(message.call_id) - 10)
        start += b"\nCall-ID: "
        self.lines.append(f"send {peer} {start.hex()} {(host + rest).hex()}")

    def send_packets(self, peer: int, packets: Sequence[bytes]) -> None:
        self.lines += [f"send {peer} {packet.hex()}" for packet in packets]

    def text(self) -> str:
        if left := [message.kind for messages in self.unsent for message in messages]:
            raise RuntimeError(f"the baseline would not send {left}, as Muster does")
        return "\n".join(self.lines)


def proxy_script(callee_port: int, to_caller: Sequence[Message], to_callee: Sequence[Message]) -> str:
    script = Script([callee_port], [to_caller, to_callee])
    script.on("INVITE")
    script.send(CALLER, "100 INVITE")
    script.send(CALLEE, "INVITE")
    for kind in ("180 INVITE", "200 INVITE", "ACK", "BYE", "200 BYE"):
        script.on(kind)
        script.send(CALLER if " " in kind else CALLEE, kind)
    return script.text()


def group_script(
    ports: Sequence[int], to_caller: Sequence[Message], to_members: Sequence[Message], packets: Sequence[list[bytes]]
) -> str:
    """`ports` has the members' SIP port, and then a floor control port for each list of `packets`."""
    script, legs = Script(ports, [to_caller, to_members]), "abcd"
    for trigger, answer in (("INVITE", "100 INVITE"), ("BYE", "200 BYE")):
        script.on(trigger)
        script.send(CALLER, answer)
        for leg in legs:
            script.send(CALLEE, trigger, leg)
    for leg in legs:
        script.on("200 INVITE", leg)
        script.send(CALLEE, "ACK", leg)
    # SIPp answers in order, so the last leg's 200 completes the call.
    script.send(CALLER, "200 INVITE")
    for peer, floor_control in enumerate(packets, CALLEE + 1):
        script.send_packets(peer, floor_control)
    return script.text()
