"""Plays every member of one large group, as a participating function would, with a single SIP socket."""

from __future__ import annotations

import contextlib
import ipaddress
import select
import socket
import struct
import time
from collections.abc import Callable

from rigs.harness import LOOPBACK
from rigs.ims_core import FEATURES, INFO, Requests, header, status, uri

FRAME = 0.02
# 20 ms of AMR-WB at 23.85 kbit/s.
FRAME_BYTES = 61
T1 = 0.5
STEP_TIMEOUT = 30
# The server tells legs apart by their address, so each listener has one of its own, from here up.
FIRST_LISTENER = ipaddress.IPv4Address("127.1.0.1")
# Linux's socket options that Python has no name for.
SO_RCVBUFFORCE, SO_MEMINFO = 33, 55
SIP_BUFFER = 32 << 20


class Sink(socket.socket):
    """Takes datagrams for one port of every loopback address. The kernel counts them, so nothing has to read them."""

    def __init__(self) -> None:
        super().__init__(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
        self.bind(("", 0))
        self.port: int = self.getsockname()[1]
        self.read = 0

    def arrived(self) -> int:
        """How many datagrams have come: those that fitted in the socket's buffer, and those dropped at it."""
        with contextlib.suppress(BlockingIOError):
            while True:
                self.recv(1)
                self.read += 1
        *_, dropped = struct.unpack("9I", self.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))
        return self.read + int(dropped)


def sdp(host: object, speech_port: int, floor_port: int, floor_params: str = "") -> str:
    return (
        f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n"
        f"m=audio {speech_port} RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\n"
        f"m=application {floor_port} udp MCPTT\r\na=fmtp:MCPTT mc_queueing{floor_params}\r\n"
    )


class LargeCall(contextlib.ExitStack):
    """The server must invite the members at `port`, and end a call when its caller leaves."""

    def __init__(self, server_port: int, port: int, group: str, caller: str, listeners: int) -> None:
        super().__init__()
        self.group, self.caller, self.listeners = group, caller, listeners
        self.sip, self.talker = (self.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        self.speech, self.floor = self.enter_context(Sink()), self.enter_context(Sink())
        try:
            self.sip.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, SIP_BUFFER)
        except PermissionError:
            self.sip.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SIP_BUFFER)
        self.sip.bind((LOOPBACK, port))
        self.sip.connect((LOOPBACK, server_port))
        self.talker.bind((LOOPBACK, 0))
        self.requests = Requests(f"{LOOPBACK}:{port}")
        self.answers = [sdp(FIRST_LISTENER + index, self.speech.port, self.floor.port) for index in range(listeners)]
        # Each invited leg's index in `answers`, by Call-ID, and the legs that are in the call.
        self.invited: dict[str, int] = {}
        self.joined: set[str] = set()
        # The caller's request until it has a final response, and the 200 to the caller's INVITE.
        self.unanswered = self.accepted = ""
        self.frames = 0

    def set_up(self) -> None:
        """Returns when the caller has the floor and every member has been acknowledged."""
        self.invited.clear()
        self._ask(self.invite(), lambda: len(self.joined) == self.listeners)

    def invite(self) -> str:
        """The caller's INVITE."""
        offer = sdp(LOOPBACK, self.talker.getsockname()[1], self.floor.port, ";mc_implicit_request")
        info = (
            "<mcpttinfo><mcptt-Params><session-type>prearranged</session-type>"
            f"<mcptt-request-uri>{uri(self.group)}</mcptt-request-uri>"
            f"<mcptt-calling-user-id>{uri(self.caller)}</mcptt-calling-user-id></mcptt-Params></mcpttinfo>"
        )
        body = f"--b\r\nContent-Type: application/sdp\r\n\r\n{offer}\r\n"
        body += f"--b\r\nContent-Type: {INFO}\r\n\r\n{info}\r\n--b--"
        invite = self.requests.request("INVITE", self.caller, FEATURES, "multipart/mixed;boundary=b", body)
        return invite.replace(uri("participating"), uri("controlling"))

    def release(self) -> None:
        self._ask(self._in_dialog("BYE", 2), lambda: not self.joined)

    def talk(self, is_over: Callable[[], bool]) -> float:
        """Sends a frame every 20 ms. Returns the share of them that had reached the listeners two frames later."""
        port = int(self.accepted.partition("m=audio ")[2].split()[0])
        before, first, began = self.speech.arrived(), self.frames, time.monotonic()
        while self.frames == first or not is_over():
            self.frames += 1
            rtp = struct.pack("!BBHII", 0x80, 97, self.frames % 2**16, self.frames * 320, 1)
            self.talker.sendto(rtp + bytes(FRAME_BYTES), (LOOPBACK, port))
            self._serve_until(began + (self.frames - first) * FRAME)
        self._serve_until(time.monotonic() + FRAME)
        return (self.speech.arrived() - before) / ((self.frames - first) * self.listeners)

    def _in_dialog(self, method: str, cseq: int) -> str:
        target = header(self.accepted, "Contact").partition("<")[2].partition(">")[0]
        via = f"SIP/2.0/UDP {self.requests.address};branch=z9hG4bK{next(self.requests.numbers)}"
        dialog = "".join(f"{name}: {header(self.accepted, name)}\r\n" for name in ("From", "To", "Call-ID"))
        return f"{method} {target} SIP/2.0\r\nVia: {via}\r\n{dialog}CSeq: {cseq} {method}\r\nContent-Length: 0\r\n\r\n"

    def _ask(self, request: str, is_done: Callable[[], bool]) -> None:
        self.unanswered = request
        for _ in range(round(STEP_TIMEOUT / T1)):
            if self.unanswered:
                self.sip.send(request.encode())
            if self._serve_until(time.monotonic() + T1, lambda: not self.unanswered and is_done()):
                return
        progress = f"{len(self.joined)} of {self.listeners} members are in the large call"
        raise RuntimeError(f"{progress}, {STEP_TIMEOUT} s after its {request.split()[0]}")

    def _serve_until(self, deadline: float, is_done: Callable[[], bool] = lambda: False) -> bool:
        while not is_done():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            try:
                self._take(self.sip.recv(65536, socket.MSG_DONTWAIT).decode())
            except BlockingIOError:
                select.select([self.sip], [], [], left)
        return True

    def _take(self, message: str) -> None:
        call_id = header(message, "Call-ID")
        if code := status(message):
            self._take_response(code, message)
        elif message.startswith("ACK"):
            if call_id in self.invited:
                self.joined.add(call_id)
        elif message.startswith("INVITE"):
            answer = self.answers[self.invited.setdefault(call_id, len(self.invited)) % self.listeners]
            self.sip.send(self.requests.acceptance(message, answer).encode())
        else:
            if message.startswith("BYE"):
                self.joined.discard(call_id)
            self.sip.send(self.requests.acceptance(message).encode())

    def _take_response(self, code: int, response: str) -> None:
        if code < 200 or any(header(response, name) != header(self.unanswered, name) for name in ("Call-ID", "CSeq")):
            return
        if code != 200:
            raise RuntimeError(f"the large call's {self.unanswered.split()[0]} got {code}")
        if self.unanswered.startswith("INVITE"):
            self.accepted = response
            self.sip.send(self._in_dialog("ACK", 1).encode())
        self.unanswered = ""
