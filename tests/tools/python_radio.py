"""Just enough of an MCPTT client to be invited, to press the button and to listen. It keeps the bytes it gets."""

import contextlib
import re
import select
import socket
import struct

from rigs.harness import LOOPBACK

TIMEOUT = 30
REQUEST, GRANTED, TAKEN, DENY, RELEASE, IDLE, REVOKE = range(7)
POSITION_REQUEST, POSITION_INFO, ACK = 8, 9, 10
ASKS_FOR_ACK = 16


def udp_socket(port=0):
    bound = socket.socket(type=socket.SOCK_DGRAM)
    bound.bind((LOOPBACK, port))
    bound.settimeout(TIMEOUT)
    return bound


def header(message, name):
    found = re.search(rf"^{name}: *(.*?)\r$", message, re.MULTILINE | re.IGNORECASE)
    assert found, f"no {name} in {message}"
    return found[1]


def response(request, status, contact_port, headers="", sdp=""):
    to = header(request, "To")
    return (
        f"SIP/2.0 {status}\r\n"
        + "".join(f"{name}: {header(request, name)}\r\n" for name in ("Via", "From", "Call-ID", "CSeq"))
        + f"To: {to if ';tag=' in to else to + ';tag=radio'}\r\n"
        + f"Contact: <sip:radio@{LOOPBACK}:{contact_port}>\r\n{headers}"
        + ("Content-Type: application/sdp\r\n" if sdp else "")
        + f"Content-Length: {len(sdp)}\r\n\r\n{sdp}"
    ).encode()


class Radio(contextlib.ExitStack):
    def __init__(self, port, fmtp="mc_queueing"):
        super().__init__()
        self.sip, self.speech, self.floor = (self.enter_context(udp_socket(number)) for number in (port, 0, 0))
        self.port, self.fmtp = port, fmtp
        self.ssrc = 0x5EED0000 + port
        self.floor_messages = []

    def expect(self, method):
        """Waits for a request with this method, skipping retransmissions of earlier ones."""
        while True:
            datagram, self.server = self.sip.recvfrom(65535)
            if datagram.startswith(f"{method} ".encode()):
                return datagram.decode()

    def await_invitation(self):
        self.invitation = self.expect("INVITE")
        return self.invitation

    def promise_to_answer(self):
        """Sends a 183 with P-Answer-State: Unconfirmed (RFC 4964)."""
        unconfirmed = response(self.invitation, "183 Session Progress", self.port, "P-Answer-State: Unconfirmed\r\n")
        self.sip.sendto(unconfirmed, self.server)

    def answer(self):
        speech_port, payload_type = re.search(r"m=audio (\d+) RTP/AVP (\d+)", self.invitation).groups()
        self.payload_type, self.server_speech = int(payload_type), (LOOPBACK, int(speech_port))
        self.server_floor = (LOOPBACK, int(re.search(r"m=application (\d+)", self.invitation)[1]))
        lines = [
            "v=0",
            f"o=- 1 1 IN IP4 {LOOPBACK}",
            "s=-",
            f"c=IN IP4 {LOOPBACK}",
            "t=0 0",
            f"m=audio {self.speech.getsockname()[1]} RTP/AVP {payload_type}",
            *re.findall(rf"a=rtpmap:{payload_type} \S+", self.invitation),
            f"m=application {self.floor.getsockname()[1]} udp MCPTT",
            f"a=fmtp:MCPTT {self.fmtp}",
        ]
        self.sip.sendto(response(self.invitation, "200 OK", self.port, sdp="\r\n".join([*lines, ""])), self.server)
        self.expect("ACK")

    def send(self, subtype, priority=None):
        """Sends a floor control message, as an RTCP APP packet (TS 24.380 8.1.2)."""
        fields = b"" if priority is None else bytes([0, 2, priority, 0])
        head = struct.pack("!BBHI4s", 0x80 | subtype, 204, 2 + len(fields) // 4, self.ssrc, b"MCPT")
        self.floor.sendto(head + fields, self.server_floor)

    def gets(self, subtype):
        """Waits for a floor message of this type. Those before it go into `floor_messages` too."""
        while True:
            self.floor_messages.append(self.floor.recv(65535))
            if self.floor_messages[-1][0] & 0x0F == subtype:
                return self.floor_messages[-1]

    def say_something(self):
        self.speech.sendto(
            struct.pack("!BBHII", 0x80, self.payload_type, 1, 0, self.ssrc) + bytes(32), self.server_speech
        )

    def hear(self, packets):
        return [self.speech.recv(65535) for _ in range(packets)]

    def has_more_speech(self):
        return bool(select.select([self.speech], [], [], 0)[0])
