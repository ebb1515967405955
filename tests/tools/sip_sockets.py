"""SIP over plain sockets on loopback, for tests that need control of every byte."""

import itertools
import re
import socket
import ssl

from rigs.harness import LOOPBACK

TIMEOUT = 20
_numbers = itertools.count(1)


def request(uri="sip:bob@far.example", method="MESSAGE", transport="TCP", headers="", body=""):
    number = next(_numbers)
    return (
        f"{method} {uri} SIP/2.0\r\nVia: SIP/2.0/{transport} {LOOPBACK}:9;rport;branch=z9hG4bK-{number}\r\n"
        f"Max-Forwards: 70\r\nFrom: <sip:alice@near.example>;tag={number}\r\nTo: <{uri}>\r\n"
        f"Call-ID: call-{number}\r\nCSeq: 1 {method}\r\n{headers}Content-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


def headers(message, name):
    head = message.partition(b"\r\n\r\n")[0].decode()
    return re.findall(rf"(?im)^{name}: *([^\r]*)", head)


def body(message):
    return message.partition(b"\r\n\r\n")[2].decode()


def status(message):
    assert message.startswith(b"SIP/2.0 "), message
    return int(message[8:11])


def response(to, content=""):
    names = ("Via", "From", "To", "Call-ID", "CSeq")
    copied = "".join(f"{name}: {value}\r\n" for name in names for value in headers(to, name))
    return f"SIP/2.0 200 OK\r\n{copied}Content-Length: {len(content)}\r\n\r\n{content}".encode()


class Stream:
    """One end of a TCP or TLS connection."""

    def __init__(self, connected):
        self.socket, self.unread = connected, b""
        connected.settimeout(TIMEOUT)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data):
        self.socket.sendall(data)

    def read(self, length):
        while len(self.unread) < length:
            self._fill()
        data, self.unread = self.unread[:length], self.unread[length:]
        return data

    def _fill(self):
        more = self.socket.recv(1 << 16)
        if not more:
            raise ConnectionAbortedError("the server closed the connection")
        self.unread += more

    def receive(self):
        while b"\r\n\r\n" not in self.unread:
            self._fill()
        return self.read(self.unread.index(b"\r\n\r\n") + 4 + int(headers(self.unread, "Content-Length")[0]))

    def ask(self, message):
        self.send(message)
        return status(self.receive())

    def answer(self):
        """Takes one request, accepts it and returns it."""
        self.send(response(received := self.receive()))
        return received

    def read_until_closed(self):
        try:
            while True:
                self._fill()
        except (ConnectionError, ssl.SSLError):
            return self.unread


class Datagrams:
    def __init__(self, bound):
        self.socket, self.port = bound, bound.getsockname()[1]
        bound.settimeout(TIMEOUT)

    def send(self, data, port):
        self.socket.sendto(data, (LOOPBACK, port))

    def receive(self):
        return self.socket.recv(1 << 16)

    def answer(self):
        received, source = self.socket.recvfrom(1 << 16)
        self.socket.sendto(response(received), source)
        return received


class Listener:
    def __init__(self, sockets, bound):
        self.sockets, self.socket, self.port = sockets, bound, bound.getsockname()[1]
        bound.settimeout(TIMEOUT)
        bound.listen()

    def accept(self, tls=None):
        accepted = self.sockets.keep(self.socket.accept()[0])
        accepted.settimeout(TIMEOUT)
        return Stream(self.sockets.keep(tls.wrap_socket(accepted, server_side=True)) if tls else accepted)


class Sockets:
    """Makes sockets, and closes them with `stack`."""

    def __init__(self, stack):
        self.keep = stack.enter_context

    def _bound(self, kind, address, port):
        made = self.keep(socket.socket(type=kind))
        made.bind((address, port))
        return made

    def udp(self, port=0, address=LOOPBACK):
        return Datagrams(self._bound(socket.SOCK_DGRAM, address, port))

    def listen(self, port=0, address=LOOPBACK):
        return Listener(self, self._bound(socket.SOCK_STREAM, address, port))

    def connect(self, port, source=LOOPBACK, tls=None, receive_buffer=None):
        made = self._bound(socket.SOCK_STREAM, source, 0)
        if receive_buffer:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        made.settimeout(TIMEOUT)
        made.connect((LOOPBACK, port))
        return Stream(self.keep(tls.wrap_socket(made, server_hostname=LOOPBACK)) if tls else made)
