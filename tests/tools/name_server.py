"""A name server on loopback that answers from a dictionary (RFC 1035)."""

import contextlib
import socket
import struct
import threading

from rigs.harness import LOOPBACK

TYPES = {1: "A", 28: "AAAA", 33: "SRV", 35: "NAPTR"}


def _text(text):
    return bytes([len(text)]) + text.encode()


def _name(name):
    return b"".join(_text(label) for label in name.split(".") if label) + b"\0"


def a(address=LOOPBACK):
    return socket.inet_aton(address)


def srv(priority, port, target):
    return struct.pack(">HHH", priority, 1, port) + _name(target)


def naptr(order, service, replacement):
    return struct.pack(">HH", order, 10) + _text("s") + _text(service) + _text("") + _name(replacement)


class NameServer:
    """`records` maps a name and a type to a list of records. A name in `silent` gets no answer."""

    def __init__(self):
        self.records, self.silent, self.asked, self.ttl = {}, set(), [], 300
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((LOOPBACK, 0))
        self.socket.settimeout(0.05)
        self.port = self.socket.getsockname()[1]
        self.done = threading.Event()
        self.thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.done.set()
        self.thread.join()
        self.socket.close()

    def _serve(self):
        while not self.done.is_set():
            with contextlib.suppress(TimeoutError):
                query, source = self.socket.recvfrom(4096)
                if answer := self._answer(query):
                    self.socket.sendto(answer, source)

    def _answer(self, query):
        labels, at = [], 12
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode().lower())
            at += 1 + length
        name, (kind,) = ".".join(labels), struct.unpack_from(">H", query, at + 1)
        self.asked.append((name, TYPES.get(kind)))
        if name in self.silent:
            return None
        found = self.records.get((name, TYPES.get(kind)), [])
        flags = 0x8580 if any(known == name for known, _ in list(self.records)) else 0x8583
        answers = b"".join(struct.pack(">HHHIH", 0xC00C, kind, 1, self.ttl, len(data)) + data for data in found)
        return query[:2] + struct.pack(">HHHHH", flags, 1, len(found), 0, 0) + query[12 : at + 5] + answers
