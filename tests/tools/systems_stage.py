"""Several agencies' servers, each at a loopback address of its own, with their radios and a radio gateway."""

import contextlib
import itertools
import re
import socket
import struct
from typing import NamedTuple

from group_stage import SippCall
from python_radio import TIMEOUT, Radio, header, response

from rigs import harness

KEY, UNKEY = 10, 11
TALKGROUP = "sip:tg-1@radio.example.org"


class System(NamedTuple):
    domain: str
    host: str
    port: int

    def uri(self, name):
        return f"sip:{name}@{self.domain}"

    def route(self, trust="partner", shared=()):
        """The [[route]] by which a partner's server reaches this system."""
        return (
            f'[[route]]\ndomain = "{self.domain}"\nnext_hop = "udp:{self.host}:{self.port}"\ntrust = "{trust}"\n'
            f'controlling_psi = "{self.uri("controlling")}"\npsi = "{self.uri("participating")}"\n'
            f"shared_groups = {list(shared)}\n"
        )

    def gateway_route(self, keying):
        return (
            f'[[route]]\ndomain = "{self.domain}"\nnext_hop = "udp:{self.host}:{self.port}"\n'
            f'[[route.talkgroup]]\nid = "{TALKGROUP}"\nkeying = "{keying}"\nvoice_hang = "1m"\n'
        )


def group(uri, members=(), *, required=(), parts=(), minimum=1):
    """A G.711 group, whose members may make emergency calls."""
    entries = "".join(f"<entry uri='{member}'/>" for member in members)
    entries += "".join(f"<entry uri='{member}'><gi:on-network-required/></entry>" for member in required)
    ids = "".join(f"<gi:constituent-MCPTT-group-ID>{part}</gi:constituent-MCPTT-group-ID>" for part in parts)
    temporary = f"<gi:constituent-MCPTT-group-IDs>{ids}</gi:constituent-MCPTT-group-IDs>"
    return f"""\
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0"><list-service uri="{uri}">
  <list>{entries}</list>
  {f"<gi:on-network-temporary>{temporary}</gi:on-network-temporary>" if parts else ""}
  <gi:on-network-minimum-number-to-start>{minimum}</gi:on-network-minimum-number-to-start>
  <gi:preferred-voice-encodings><gi:encoding name="PCMU"/></gi:preferred-voice-encodings>
  <cp:ruleset><cp:rule id="all"><cp:actions>
    <allow-initiate-conference>true</allow-initiate-conference><join-handling>true</join-handling>
    <gi:allow-MCPTT-emergency-call>true</gi:allow-MCPTT-emergency-call>
  </cp:actions></cp:rule></cp:ruleset>
</list-service></group>
"""


class Client(Radio):
    """A radio that can also call, declare an emergency, and say given words."""

    def __init__(self, system, name):
        super().__init__(harness.free_port())
        self.system, self.name, self.id = system, name, system.uri(name)
        self.numbers = itertools.count(1)
        self.server, self.dialog = (system.host, system.port), None

    def sdp(self):
        return (
            f"v=0\r\no=- 1 1 IN IP4 {harness.LOOPBACK}\r\ns=-\r\nc=IN IP4 {harness.LOOPBACK}\r\nt=0 0\r\n"
            f"m=audio {self.speech.getsockname()[1]} RTP/AVP 0\r\n"
            f"m=application {self.floor.getsockname()[1]} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n"
        )

    def learn(self, message, local, remote):
        self.dialog = (local, remote, header(message, "Call-ID"), re.search("<(.*?)>", header(message, "Contact"))[1])
        ports = dict(re.findall(r"m=(\w+) (\d+)", message))
        self.server_speech = (self.system.host, int(ports["audio"]))
        self.server_floor = (self.system.host, int(ports.get("application", 0)))

    def accept(self):
        """Waits for an INVITE or re-INVITE, answers it and returns it."""
        invite = self.expect("INVITE")
        ok = response(invite, "200 OK", self.port, sdp=self.sdp())
        ok = ok.replace(f"@{harness.LOOPBACK}:".encode(), f"@{self.sip.getsockname()[0]}:".encode())
        self.learn(invite, header(ok.decode(), "To"), header(invite, "From"))
        self.sip.sendto(ok, self.server)
        self.expect("ACK")
        return invite

    def request(self, method, cseq, more="", body=""):
        local, remote, call_id, target = self.dialog
        here = f"{harness.LOOPBACK}:{self.port}"
        message = (
            f"{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {here};branch=z9hG4bK{method}{cseq}\r\nFrom: {local}\r\n"
            f"To: {remote}\r\nCall-ID: {call_id}\r\nCSeq: {cseq} {method}\r\nContact: <sip:{here}>\r\n{more}"
            f"Content-Length: {len(body)}\r\n\r\n{body}"
        )
        self.sip.sendto(message.encode(), self.server)

    def invite(self, params):
        body = (
            f"--b\r\nContent-Type: application/sdp\r\n\r\n{self.sdp()}\r\n"
            "--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n"
            f"<mcpttinfo><mcptt-Params>{params}</mcptt-Params></mcpttinfo>\r\n--b--\r\n"
        )
        tags = 'Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"\r\n'
        self.request("INVITE", next(self.numbers), f"{tags}Content-Type: multipart/mixed;boundary=b\r\n", body)

    def call(self, group_id):
        self.dialog = (f"<{self.id}>;tag=radio", f"<{group_id}>", self.name, group_id)
        self.invite(f"<mcptt-calling-user-id>{self.id}</mcptt-calling-user-id>")

    def connected(self):
        """Waits for the 200 to its INVITE, acknowledges it and returns it."""
        while (ok := self.sip.recv(65535).decode()).startswith("SIP/2.0 1"):
            pass
        assert ok.startswith("SIP/2.0 200"), ok
        self.learn(ok, header(ok, "From"), header(ok, "To"))
        self.request("ACK", header(ok, "CSeq").split()[0])
        return ok

    def declare_emergency(self):
        self.invite("<emergency-ind>true</emergency-ind>")
        self.connected()

    def send_rtp(self, payload_type, payload, timestamp):
        head = struct.pack("!BBHII", 0x80, payload_type, next(self.numbers), timestamp, self.ssrc)
        self.speech.sendto(head + payload, self.server_speech)

    def say(self, frames):
        for index, frame in enumerate(frames):
            self.send_rtp(0, frame, 160 * index)

    def payloads(self, count):
        return [packet[12:] for packet in self.hear(count)]


class Gateway(Client):
    """A radio gateway. It has no floor control, and signals push-to-talk by RFC 4733 events."""

    def __init__(self, own, system):
        super().__init__(system, "tg-1")
        self.sip, self.port = self.enter_context(socket.socket(type=socket.SOCK_DGRAM)), own.port
        self.sip.bind((own.host, own.port))
        self.sip.settimeout(TIMEOUT)

    def sdp(self):
        speech = super().sdp().partition("m=application")[0]
        return speech.replace("AVP 0", "AVP 0 101") + "a=rtpmap:101 telephone-event/8000\r\n"

    def press(self, event):
        self.send_rtp(101, bytes([event, 0x80, 0, 160]), next(self.numbers))

    def expect_event(self, event):
        assert [payload[0] for payload in self.payloads(4)] == [event] * 4


class Incident(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.ours, self.police, self.interworking, self.gateway = (
            System(f"{name}.example.org", f"127.0.0.{number}", harness.free_port())
            for number, name in enumerate(["mcptt", "police", "iwf", "radio"], 2)
        )

    def client(self, system, name):
        return self.enter_context(Client(system, name))

    def serve(self, system, groups, clients, routes):
        """Starts a system's server, with timers so long that none fires even on a busy machine."""
        folder = self.folder / system.domain
        (folder / "groups").mkdir(parents=True)
        for index, document in enumerate(groups):
            (folder / "groups" / f"{index}.xml").write_text(document)
        config = (
            f'[sip]\nlisten = "udp:{system.host}:{system.port}"\nshards = 2\nt1 = "10s"\n'
            f'[mcptt]\ndomain = "{system.domain}"\naffiliation = "all-members"\ntng1 = "1m"\nmerge_wait = "1m"\n'
            '[store]\ncheckpoint = "off"\n[media]\nports = "any"\n[floor]\nt1 = "1m"\nt7 = "1m"\n'
        )
        for client in clients:
            hop = f"udp:{harness.LOOPBACK}:{client.port}"
            config += f'[[route]]\ndomain = "{system.domain}"\nprefix = "{client.name}"\nnext_hop = "{hop}"\n'
        return self.enter_context(harness.muster(folder, config + "".join(routes)))

    def sipp(self, scenario, system, *options, calls=1):
        """Starts SIPp in the role of a system. With no options that name a server, it waits to be called."""
        options = [*options, "-nr", "-trace_msg", "-trace_logs", "-log_file", "notes.log"]
        folder = self.folder / scenario
        return self.enter_context(SippCall(scenario, folder, options, calls=calls, host=system.host, port=system.port))
