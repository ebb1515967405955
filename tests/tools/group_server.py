"""A group management server on loopback: an xcap-diff notifier on UDP and TCP, and an XCAP server."""

import contextlib
import hashlib
import http.server
import itertools
import re
import socket
import socketserver
import threading
from dataclasses import dataclass, field
from urllib.parse import quote, unquote
from xml.etree import ElementTree

from sip_sockets import Stream, body, headers, status

from rigs.harness import LOOPBACK, free_port

GROUPS = "org.openmobilealliance.groups/global/byGroupID/"


def header(message, name):
    return headers(message, name)[0]


def reply(request, code, lines="", tag="mock"):
    copied = "".join(f"{name}: {header(request, name)}\r\n" for name in ("Via", "From", "Call-ID", "CSeq"))
    to = header(request, "To")
    to = to if ";tag=" in to else f"{to};tag={tag}"
    return f"SIP/2.0 {code} Mock\r\n{copied}To: {to}\r\n{lines}Content-Length: 0\r\n\r\n".encode()


@dataclass
class Subscription:
    request: bytes
    send: object
    transport: str
    groups: list = field(default_factory=list)
    cseq: int = 0


class SipDatagrams(socketserver.BaseRequestHandler):
    def handle(self):
        message, bound = self.request
        self.server.mock.receive(message, lambda data: bound.sendto(data, self.client_address), "UDP")


class SipStream(socketserver.BaseRequestHandler):
    def handle(self):
        self.server.mock.connections.append(self.request)
        stream = Stream(self.request)
        with contextlib.suppress(OSError):
            while True:
                self.server.mock.receive(stream.receive(), stream.send, "TCP")


class Xcap(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        mock, group = self.server.mock, unquote(self.path.removeprefix(f"/xcap/{GROUPS}"))
        with mock.lock:
            content, etag = mock.documents.get(group, b""), f'"{mock.etag(group)}"'
            code = 404 if not content else 304 if self.headers["If-None-Match"] == etag else 200
            code = mock.http_status or code
            mock.fetches.append((group, code, self.headers))
        mock.answers_http.wait()
        with contextlib.suppress(OSError):
            self.send_response(code)
            self.send_header("ETag", etag)
            self.send_header("Location", f"{mock.root}/elsewhere")
            self.send_header("Content-Length", str(len(content) if code == 200 else 0))
            self.end_headers()
            self.wfile.write(content if code == 200 else b"")

    def log_message(self, *_):
        pass


class TcpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


class UdpServer(socketserver.UDPServer):
    max_packet_size = 1 << 16


class GroupServer:
    def __init__(self):
        self.sip_port, self.http_port = free_port(), free_port()
        self.lock, self.numbers = threading.RLock(), itertools.count(1)
        self.documents, self.subscriptions, self.answers = {}, {}, {}
        self.subscribes, self.fetches, self.servers, self.connections = [], [], [], []
        # Tests change the settings below to vary the mock's behaviour.
        self.tls = self.http_status = None
        self.expires, self.min_expires, self.notifies = 600, 0, True
        self.answers_http = threading.Event()
        self.answers_http.set()

    @property
    def root(self):
        return f"{'https' if self.tls else 'http'}://{LOOPBACK}:{self.http_port}/xcap"

    def start(self, tcp=True):
        web = TcpServer((LOOPBACK, self.http_port), Xcap)
        if self.tls:
            web.socket = self.tls.wrap_socket(web.socket, server_side=True)
        self.servers = [web, UdpServer((LOOPBACK, self.sip_port), SipDatagrams)]
        if tcp:
            self.servers.append(TcpServer((LOOPBACK, self.sip_port), SipStream))
        for server in self.servers:
            server.mock = self
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        """Stops the mock and drops its subscriptions, as a crash would."""
        self.answers_http.set()
        for server in self.servers:
            server.shutdown()
            server.server_close()
        for connection in self.connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.servers, self.connections, self.subscriptions = [], [], {}

    def etag(self, group):
        return hashlib.sha256(self.documents.get(group, b"")).hexdigest()[:16]

    def put(self, group, content):
        """Stores a group's document, or deletes it if `content` is None, and notifies its subscribers."""
        with self.lock:
            previous = f' previous-etag="{self.etag(group)}"' if group in self.documents else ""
            if content is None:
                del self.documents[group]
            else:
                self.documents[group] = content
            for subscription in self.subscriptions.values():
                if group in subscription.groups:
                    self.notify(subscription, self.entry(group, previous))

    def entry(self, group, previous=""):
        new = f' new-etag="{self.etag(group)}"' if group in self.documents else ""
        return f'<document sel="{GROUPS}{quote(group, safe="")}"{previous}{new}/>'

    def notify(self, subscription, entries, state="active", root=None, edit=lambda message: message):
        """Sends a NOTIFY and returns its branch, under which `answers` will hold the response's status."""
        with self.lock:
            subscription.cseq += 1
            request, branch = subscription.request, f"z9hG4bK-{next(self.numbers)}"
            diff = (
                f'<xcap-diff xmlns="urn:ietf:params:xml:ns:xcap-diff" xcap-root="{root or self.root}/">'
                f"{entries}</xcap-diff>"
            )
            message = (
                f"NOTIFY {header(request, 'Contact').strip('<>')} SIP/2.0\r\n"
                f"Via: SIP/2.0/{subscription.transport} {LOOPBACK}:{self.sip_port};branch={branch}\r\n"
                f"Record-Route: <sip:{LOOPBACK}:{self.sip_port};lr>\r\nMax-Forwards: 70\r\n"
                f"From: {header(request, 'To')};tag=mock\r\nTo: {header(request, 'From')}\r\n"
                f"Call-ID: {header(request, 'Call-ID')}\r\nCSeq: {subscription.cseq} NOTIFY\r\n"
                f"Contact: <sip:notifier@{LOOPBACK}:{self.sip_port}>\r\n"
                f"Event: xcap-diff\r\nSubscription-State: {state}\r\n"
                f"Content-Type: application/xcap-diff+xml\r\nContent-Length: {len(diff)}\r\n\r\n{diff}"
            )
            subscription.send(edit(message).encode())
            return branch

    def receive(self, message, send, transport):
        with self.lock:
            if message.startswith(b"SIP/2.0 "):
                self.answers[re.search(r"branch=([^;]*)", header(message, "Via"))[1]] = status(message)
                return
            self.subscribes.append(message)
            call_id, expires = header(message, "Call-ID"), int(header(message, "Expires"))
            if ";tag=" in header(message, "To") and call_id not in self.subscriptions:
                return send(reply(message, 481))
            if 0 < expires < self.min_expires:
                return send(reply(message, 423, f"Min-Expires: {self.min_expires}\r\n"))
            send(reply(message, 200, f"Expires: {min(expires, self.expires)}\r\n"))
            if expires == 0:
                del self.subscriptions[call_id]
            elif self.notifies:
                subscription = self.subscriptions.setdefault(call_id, Subscription(message, send, transport))
                entries = ElementTree.fromstring(body(message)).iter("{urn:ietf:params:xml:ns:resource-lists}entry")
                subscription.groups = [unquote(entry.get("uri").removeprefix(GROUPS)) for entry in entries]
                existing = [group for group in subscription.groups if group in self.documents]
                self.notify(subscription, "".join(map(self.entry, existing)))
