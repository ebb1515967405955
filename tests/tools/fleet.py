"""Many radios behind one trusted core, on one thread. They retransmit, follow re-INVITEs, speak and listen.

Crew `n` is the group `crew-n`, of the users `unit-n-0` and `unit-n-1`.
"""

import contextlib
import itertools
import re
import resource
import selectors
import socket
import struct
import time

from python_radio import GRANTED, REQUEST

from rigs import ims_core
from rigs.cluster import TIMEOUT
from rigs.harness import LOOPBACK
from rigs.ims_core import header, status

RETRANSMIT_INTERVAL = 0.5


def write_crews(folder, count):
    (folder / "groups").mkdir(exist_ok=True)
    for number in range(count):
        document = ims_core.group_document(f"crew-{number}", [f"unit-{number}-{index}" for index in range(2)])
        (folder / "groups" / f"crew-{number}.xml").write_text(document)


def contact_of(message):
    """The URI in a message's Contact, and its host and port."""
    found = re.search(r"<(sip:(?:[^@>]*@)?([\d.]+):(\d+)[^>]*)>", header(message, "Contact"))
    return found[1], (found[2], int(found[3]))


class Radio:
    def __init__(self, fleet, crew, index):
        self.fleet, self.crew, self.name = fleet, crew, f"unit-{crew.number}-{index}"
        self.speech, self.floor = fleet.bind(self.hear), fleet.bind(self.read_floor)
        self.call_id, self.reinvites, self.sequence = None, 0, itertools.count(1)
        # Every floor control address that the server's SDP has given, the current one last.
        self.floor_addresses = []

    def sdp(self):
        host = self.fleet.host
        return (
            f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n"
            f"m=audio {self.speech.getsockname()[1]} RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\n"
            f"m=application {self.floor.getsockname()[1]} udp MCPTT\r\n"
        )

    def enter(self, message, local, remote):
        self.call_id, self.local, self.remote = header(message, "Call-ID"), local, remote
        self.own_cseq, self.their_cseq = 1, 0
        self.fleet.dialogs[self.call_id] = self

    def follow(self, message):
        self.target, self.server = contact_of(message)
        host = re.search(r"c=IN IP4 (\S+)", message)[1]
        self.server_speech = (host, int(re.search(r"m=audio (\d+)", message)[1]))
        floor = (host, int(re.search(r"m=application (\d+)", message)[1]))
        self.floor_addresses = [known for known in self.floor_addresses if known != floor] + [floor]

    def within(self, method):
        self.own_cseq += method != "ACK"
        via = f"SIP/2.0/UDP {self.fleet.address};branch=z9hG4bK{next(self.fleet.numbers)}"
        return (
            f"{method} {self.target} SIP/2.0\r\nVia: {via}\r\nFrom: {self.local}\r\nTo: {self.remote}\r\n"
            f"Call-ID: {self.call_id}\r\nCSeq: {self.own_cseq} {method}\r\nContent-Length: 0\r\n\r\n"
        )

    def hang_up(self):
        def finish(response):
            if status(response) != 200 and self.call_id:
                self.fleet.faults.append(f"{self.name}'s BYE got {status(response)}")
            self.call_id = None

        self.fleet.ask(self.within("BYE"), finish, self.server)

    def press(self, address=None):
        request = struct.pack("!BBHI4s", 0x80 | REQUEST, 204, 2, self.speech.fileno(), b"MCPT")
        self.floor.sendto(request, address or self.floor_addresses[-1])

    def speak(self):
        """Sends one RTP packet whose payload is the time, so that a listener can tell when it was sent."""
        number = next(self.sequence)
        packet = struct.pack("!BBHIId", 0x80, 97, number & 0xFFFF, 320 * number, self.speech.fileno(), time.monotonic())
        self.speech.sendto(packet + bytes(24), self.server_speech)

    def read_floor(self, packet, source):
        if packet[0] & 0x0F == GRANTED:
            self.crew.grants.append((time.monotonic(), source[0]))
            self.speak()

    def hear(self, packet, _):
        (spoken,) = struct.unpack_from("!d", packet, 12)
        self.crew.heard.append((spoken, time.monotonic()))


class Crew:
    def __init__(self, fleet, number):
        self.fleet, self.number, self.name = fleet, number, f"crew-{number}"
        self.caller, self.callee = self.radios = [Radio(fleet, self, index) for index in range(2)]
        self.outcome, self.established, self.is_ending = None, None, False
        # When each packet was spoken and heard; when the floor was granted, and from which host.
        self.heard, self.grants = [], []

    def call(self, is_emergency=False):
        self.outcome, self.established, self.is_ending = None, None, False
        self.fleet.ask(self.fleet.invite(self.caller.name, self.name, self.caller.sdp(), is_emergency), self.answered)

    def answered(self, response):
        self.outcome = status(response)
        if self.outcome == 200:
            self.established = time.monotonic()
            self.caller.enter(response, header(response, "From"), header(response, "To"))
            self.caller.follow(response)
            self.fleet.acknowledge(response, self.caller.within("ACK"), self.caller.server)

    def is_up(self):
        return all(radio.call_id for radio in self.radios)

    def is_over(self):
        return not any(radio.call_id for radio in self.radios)

    def first_heard_after(self, moment):
        """When speech that was spoken after a moment first got through."""
        return next((heard for spoken, heard in self.heard if spoken > moment), None)

    def hang_up(self):
        """Hangs up the caller. The server then releases the callee, who is the only one left."""
        self.is_ending = True
        self.caller.hang_up()


class Fleet(contextlib.ExitStack, ims_core.Requests):
    def __init__(self, nodes, crews, host=LOOPBACK):
        """New requests go to each of `nodes` in turn."""
        contextlib.ExitStack.__init__(self)
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        self.host, self.nodes, self.selector = host, list(nodes), self.enter_context(selectors.DefaultSelector())
        self.socket = self.bind(self.receive)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        ims_core.Requests.__init__(self, f"{host}:{self.socket.getsockname()[1]}")
        self.pending, self.acks, self.dialogs, self.subscriptions, self.faults = {}, {}, {}, {}, []
        self.turns, self.periodic_tasks = itertools.count(), []
        self.crews = [Crew(self, number) for number in range(crews)]
        self.radios = {radio.name: radio for crew in self.crews for radio in crew.radios}

    def bind(self, reader):
        bound = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        bound.bind((self.host, 0))
        bound.setblocking(False)
        self.selector.register(bound, selectors.EVENT_READ, reader)
        return bound

    def ask(self, request, take_final, address=None):
        """Retransmits a request until it is answered. With no address, each try goes to the next node."""
        self.pending[header(request, "Via")] = entry = [request, take_final, address, 0]
        self.transmit(entry)

    def transmit(self, entry):
        entry[3] = time.monotonic() + RETRANSMIT_INTERVAL
        self.socket.sendto(entry[0].encode(), entry[2] or self.nodes[next(self.turns) % len(self.nodes)].sip)

    def acknowledge(self, response, ack, address):
        self.acks[header(response, "Via")] = (ack.encode(), address)
        self.socket.sendto(ack.encode(), address)

    def receive(self, datagram, source):
        message = datagram.decode()
        via = re.sub(r";(received|rport)=[^;]*", "", header(message, "Via"))
        if not status(message):
            self.serve(message, source)
        elif status(message) >= 200 and via in self.pending:
            request, take_final, *_ = self.pending.pop(via)
            if request.startswith("INVITE") and status(message) >= 300:
                copied = "".join(f"{name}: {header(message, name)}\r\n" for name in ("Via", "From", "To", "Call-ID"))
                self.acknowledge(message, f"ACK {request.split()[1]} SIP/2.0\r\n{copied}CSeq: 1 ACK\r\n\r\n", source)
            take_final(message)
        elif via in self.acks:
            self.socket.sendto(*self.acks[via])

    def serve(self, request, source):
        method, call_id, cseq = request.split()[0], header(request, "Call-ID"), int(header(request, "CSeq").split()[0])
        radio, sdp = self.dialogs.get(call_id), ""
        if method == "INVITE":
            if radio is None:
                radio = self.radios[re.search(r"unit-\d+-\d", header(request, "To"))[0]]
                radio.enter(request, header(request, "To") + ";tag=1", header(request, "From"))
            if cseq > radio.their_cseq:
                radio.reinvites += ";tag=" in header(request, "To")
                radio.follow(request)
            elif cseq < radio.their_cseq:
                self.faults.append(f"{radio.name} got CSeq {cseq} after {radio.their_cseq}")
            radio.their_cseq, sdp = max(cseq, radio.their_cseq), radio.sdp()
        elif method == "BYE" and radio and radio.call_id == call_id:
            radio.call_id = None
            if not radio.crew.is_ending:
                self.faults.append(f"the server ended {radio.name}'s call")
        elif method == "NOTIFY" and call_id in self.subscriptions:
            self.subscriptions.pop(call_id)(set(re.findall(r'group="sip:([^@]*)', request)))
        if method != "ACK":
            self.socket.sendto(self.acceptance(request, sdp).encode(), source)

    def until(self, condition, what="a condition", every=0.02):
        """Serves all sockets, and runs the `periodic_tasks`, until the condition holds."""
        deadline = time.monotonic() + TIMEOUT
        while not (result := condition()):
            assert time.monotonic() < deadline, f"timed out waiting for {what}; faults: {self.faults[:5]}"
            pause_ends = time.monotonic() + every
            for task in self.periodic_tasks:
                task()
            while (left := pause_ends - time.monotonic()) > 0 or self.selector.select(0):
                for key, _ in self.selector.select(max(left, 0)):
                    key.data(*key.fileobj.recvfrom(65535))
            for entry in [entry for entry in self.pending.values() if entry[3] < time.monotonic()]:
                self.transmit(entry)
        return result

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def each(self, items, begin, window=60):
        """Begins a request for each item, `window` at a time, and waits for all answers."""
        for item in items:
            if len(self.pending) >= window:
                self.until(lambda: len(self.pending) < window / 2, "answers", every=0.002)
            begin(item)
        self.until(lambda: not self.pending, "answers", every=0.002)

    def require(self, request):
        def check(response):
            assert status(response) == 200, response

        self.ask(request, check)

    def outcome_of(self, request):
        answers = []
        self.ask(request, answers.append)
        return status(self.until(lambda: answers, "an answer")[0])

    def sign_on(self, crews):
        self.each(radios_of(crews), lambda radio: self.require(self.register(radio.name)))

    def affiliate(self, crews):
        self.each(radios_of(crews), lambda radio: self.require(self.publish(radio.name, [radio.crew.name])))

    def affiliations(self, radios):
        found = {}

        def fetch(radio):
            request = self.request("SUBSCRIBE", radio.name, "Event: presence\r\nExpires: 0\r\n")
            self.subscriptions[header(request, "Call-ID")] = lambda groups: found.update({radio.name: groups})
            self.require(request)

        self.each(radios, fetch)
        self.until(lambda: not self.subscriptions, "notifications")
        return found

    def establish(self, crews, is_emergency=False):
        self.each(crews, lambda crew: crew.call(is_emergency))
        assert {crew.outcome for crew in crews} == {200}
        self.until(lambda: all(crew.is_up() for crew in crews), "every member to be in")

    def talk(self, crews, since=None):
        """Each caller keeps pressing the button until it is heard. Returns when each was."""
        since = since or time.monotonic()

        def press():
            silent = [crew for crew in crews if not crew.first_heard_after(since)]
            for crew in silent:
                crew.caller.press()
            return not silent

        self.until(press, "speech in every call", every=0.15)
        return [crew.first_heard_after(since) for crew in crews]

    def end(self, crews):
        self.each(crews, Crew.hang_up)
        self.until(lambda: all(crew.is_over() for crew in crews), "every call to end")


def radios_of(crews):
    return [radio for crew in crews for radio in crew.radios]
