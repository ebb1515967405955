"""A small stand-in for a trusted IMS core: it signs users on, affiliates them and places their calls, over UDP."""

from __future__ import annotations

import itertools
import os
import socket
from collections.abc import Iterable, Iterator

from rigs.harness import LOOPBACK

DOMAIN = "mcptt.example.org"
PARTICIPATING = f"sip:participating@{DOMAIN}"
FEATURES = 'Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"\r\n'
INFO = "application/vnd.3gpp.mcptt-info+xml"
MUTE_SDP = (
    f"v=0\r\no=- 1 1 IN IP4 {LOOPBACK}\r\ns=-\r\nc=IN IP4 {LOOPBACK}\r\nt=0 0\r\n"
    "m=audio 9 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\n"
)


def uri(name: str) -> str:
    return f"sip:{name}@{DOMAIN}"


def group_document(name: str, members: Iterable[str]) -> str:
    entries = "".join(f'<entry uri="{uri(member)}"/>' for member in members)
    return (
        f'<group xmlns="urn:oma:xml:poc:list-service"><list-service uri="{uri(name)}">'
        f"<list>{entries}</list></list-service></group>"
    )


def header(message: str, name: str) -> str:
    return message.partition(f"\r\n{name}: ")[2].partition("\r\n")[0]


def status(message: str) -> int:
    """The status code of a response, or 0 for a request."""
    return int(message[8:11]) if message.startswith("SIP/2.0 ") else 0


class Requests:
    """Builds the SIP messages that an IMS core at `address` would send."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.numbers = itertools.count(int.from_bytes(os.urandom(6), "big"))

    def request(self, method: str, user: str, headers: str, content_type: str = "", body: str = "") -> str:
        number, to = next(self.numbers), uri(user) if method == "REGISTER" else PARTICIPATING
        described = f"Content-Type: {content_type}\r\n" if body else ""
        return (
            f"{method} {PARTICIPATING} SIP/2.0\r\nVia: SIP/2.0/UDP {self.address};branch=z9hG4bK{number}\r\n"
            f"From: <{uri(user)}>;tag=1\r\nTo: <{to}>\r\nCall-ID: {number}\r\nCSeq: 1 {method}\r\n"
            f"Contact: <sip:{self.address}>\r\nP-Asserted-Identity: <{uri(user)}>\r\n"
            f"{headers}{described}Content-Length: {len(body)}\r\n\r\n{body}"
        )

    def register(self, user: str) -> str:
        return self.request("REGISTER", user, "Expires: 86400\r\n")

    def publish(self, user: str, groups: Iterable[str]) -> str:
        affiliations = "".join(f'<m:affiliation group="{uri(group)}"/>' for group in groups)
        body = (
            '<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" '
            f'entity="{uri(user)}"><tuple id="radio"><status>{affiliations}</status></tuple></presence>'
        )
        headers = "Event: presence\r\nExpires: 4294967295\r\n"
        return self.request("PUBLISH", user, headers, "application/pidf+xml", body)

    def invite(self, user: str, group: str, sdp: str = MUTE_SDP, is_emergency: bool = False) -> str:
        info = f"<mcptt-request-uri>{uri(group)}</mcptt-request-uri>"
        info += "<emergency-ind>true</emergency-ind>" if is_emergency else ""
        body = f"--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n--b\r\nContent-Type: {INFO}\r\n\r\n"
        body += f"<mcpttinfo><mcptt-Params>{info}</mcptt-Params></mcpttinfo>\r\n--b--"
        return self.request("INVITE", user, FEATURES, "multipart/mixed;boundary=b", body)

    def acceptance(self, request: str, sdp: str = "") -> str:
        echoed = "".join(f"{name}: {header(request, name)}\r\n" for name in ("Via", "From", "Call-ID", "CSeq"))
        to = header(request, "To") + ("" if ";tag=" in header(request, "To") else ";tag=1")
        described = "Content-Type: application/sdp\r\n" if sdp else ""
        return (
            f"SIP/2.0 200 OK\r\n{echoed}To: {to}\r\nContact: <sip:{self.address}>\r\n"
            f"{described}Content-Length: {len(sdp)}\r\n\r\n{sdp}"
        )


class Core(Requests):
    def __init__(self, server_port: int, port: int = 0) -> None:
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind((LOOPBACK, port))
        self.socket.connect((LOOPBACK, server_port))
        self.socket.settimeout(30)
        super().__init__(f"{LOOPBACK}:{self.socket.getsockname()[1]}")

    def send(self, message: str) -> None:
        self.socket.send(message.encode())

    def receive(self) -> str:
        return self.socket.recv(65536).decode()

    def pipeline(self, requests: Iterable[str], window: int = 100) -> Iterator[str]:
        """Keeps `window` requests in flight, and yields each final response."""
        waiting = 0
        for request in itertools.chain(requests, itertools.repeat("", window)):
            if request:
                self.send(request)
                waiting += 1
            if waiting == window or (waiting and not request):
                while status(response := self.receive()) < 200:
                    pass
                waiting -= 1
                yield response

    def respond(self, request: str, sdp: str = "") -> None:
        self.send(self.acceptance(request, sdp))

    def groups_of(self, user: str) -> set[str]:
        """The groups that a user is affiliated to, fetched by a SUBSCRIBE that expires at once."""
        self.send(self.request("SUBSCRIBE", user, "Event: presence\r\nExpires: 0\r\n"))
        while not (message := self.receive()).startswith("NOTIFY"):
            if status(message) != 200:
                raise RuntimeError(f"the subscription failed:\n{message}")
        self.respond(message)
        return {rest.partition("@")[0] for rest in message.split('group="sip:')[1:]}

    def call(self, user: str, group: str, members: int) -> int:
        """Places a group call and leaves it up. Answers `members` invitations, and returns the caller's status."""
        self.send(invite := self.invite(user, group))
        final = 0
        acknowledged: set[str] = set()
        while final < 200 or (final == 200 and len(acknowledged) < members):
            message = self.receive()
            if message.startswith("INVITE"):
                self.respond(message, MUTE_SDP)
            elif message.startswith("ACK"):
                acknowledged.add(header(message, "Call-ID"))
            elif status(message) >= 200 and header(message, "Call-ID") == header(invite, "Call-ID"):
                final = status(message)
                dialog = "".join(f"{name}: {header(message, name)}\r\n" for name in ("Via", "From", "To", "Call-ID"))
                self.send(f"ACK {PARTICIPATING} SIP/2.0\r\n{dialog}CSeq: 1 ACK\r\nContent-Length: 0\r\n\r\n")
        return final
