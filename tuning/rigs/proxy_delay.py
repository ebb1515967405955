"""Times single messages through a loaded proxy. SIPp cannot: its clock moves only at a scheduler tick."""

from __future__ import annotations

import itertools
import random
import socket
import struct
import threading
import time

from rigs.harness import LOOPBACK

# Linux's value; the socket module has no name for it.
SO_TIMESTAMPNS = 35
# kamailio.cfg recognises probes by this source address.
HOST = "127.0.0.2"


class DelayProbe:
    """Routes ACKs, which need no answer, through the proxy and back to itself."""

    MEAN_GAP = 0.04

    def __init__(self, proxy_port: int) -> None:
        self.proxy_port = proxy_port
        self.delays_ns: list[int] = []
        self.lost = 0
        self.done = threading.Event()
        self.thread = threading.Thread(target=self._run)
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((HOST, 0))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self.socket.settimeout(2)

    def __enter__(self) -> DelayProbe:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.done.set()
        self.thread.join()
        self.socket.close()

    def microseconds(self, quantile: float) -> int:
        return sorted(self.delays_ns)[int(quantile * len(self.delays_ns))] // 1000

    def _run(self) -> None:
        for number in itertools.count():
            # Random gaps keep the probes from synchronising with SIPp's calls.
            if self.done.wait(random.uniform(0, 2 * self.MEAN_GAP)):
                return
            try:
                self.delays_ns.append(self._try(number))
            except TimeoutError:
                self.lost += 1

    def _try(self, number: int) -> int:
        return self._relay(self._request("ACK", number, ";tag=2"), number)[0]

    def _request(self, method: str, number: int, to_tag: str) -> str:
        own = f"{HOST}:{self.socket.getsockname()[1]}"
        return (
            f"{method} sip:probe@{own} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK-probe-{number}\r\n"
            f"Route: <sip:{LOOPBACK}:{self.proxy_port};lr>\r\nMax-Forwards: 70\r\n"
            f"From: <sip:probe@{own}>;tag=1\r\nTo: <sip:probe@{own}>{to_tag}\r\nContact: <sip:probe@{own}>\r\n"
            f"Call-ID: probe-{number}\r\nCSeq: 1 {method}\r\nContent-Length: 0\r\n\r\n"
        )

    def _relay(self, message: str, number: int) -> tuple[int, str]:
        """Sends a message through the proxy. Returns the nanoseconds until it came back, and the forwarded text."""
        sent = time.time_ns()
        self.socket.sendto(message.encode(), (LOOPBACK, self.proxy_port))
        while True:
            datagram, [(_, _, stamp)], _, _ = self.socket.recvmsg(4096, 64)
            if (relayed := datagram.decode())[:11] == message[:11] and f"Call-ID: probe-{number}\r" in relayed:
                # The kernel's receive timestamp leaves out the time that this thread waited to be scheduled.
                seconds, nanoseconds = struct.unpack("ll", stamp)
                return seconds * 10**9 + nanoseconds - sent, relayed
