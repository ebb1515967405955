"""A server with its HTTP API, and one peer that plays every radio."""

import contextlib
import http.client
import itertools
import json
import re
import signal
import threading
import time
from dataclasses import dataclass
from urllib.parse import quote, urlencode

import jsonschema
import pytest
from python_radio import udp_socket

from rigs import harness, mcptt_site
from rigs.harness import LOOPBACK
from rigs.ims_core import FEATURES, INFO, header, status
from rigs.mcptt_site import uri

TIMEOUT = 30
TOKEN, READ_TOKEN = "a-token-for-writing", "a-token-for-reading"
TOKENS = f'token = "{TOKEN}"\nread_token = "{READ_TOKEN}"'
OPENAPI = json.loads((harness.ROOT / "src/admin/http/openapi.json").read_text())
CREW = ["engine", "dispatch", "ladder"]


def eventually(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def path(*parts):
    """Joins percent-encoded parts into a path under /api/v1."""
    return "/api/v1/" + "/".join(quote(part, safe="") for part in parts)


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def check_against_description(method, route, answer):
    for template, operations in OPENAPI["paths"].items():
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), route) and method.lower() in operations:
            responses = operations[method.lower()]["responses"]
            described = OPENAPI["components"]["responses"]["Refusal"]
            described = described if answer.status >= 400 else responses[str(answer.status)]
            if answer.body:
                content = described["content"][answer.headers.get_content_type()]
                if answer.headers.get_content_type() == "application/json":
                    schema = {**content["schema"], "components": OPENAPI["components"]}
                    jsonschema.Draft202012Validator(schema).validate(answer.json())


class Api:
    """An HTTP client that checks every response against the OpenAPI document."""

    def __init__(self, port, token=TOKEN, tls=None):
        self.port, self.token, self.tls = port, token, tls

    def send(self, method, route, body=None, headers=None, **query):
        kind, more = (
            (http.client.HTTPSConnection, {"context": self.tls}) if self.tls else (http.client.HTTPConnection, {})
        )
        credentials = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        body = json.dumps(body) if isinstance(body, dict) else body
        body = body.encode() if isinstance(body, str) else body
        with contextlib.closing(kind(LOOPBACK, self.port, timeout=4 * TIMEOUT, **more)) as connection:
            connection.request(method, f"{route}?{urlencode(query)}", body, credentials | (headers or {}))
            response = connection.getresponse()
            answer = Answer(response.status, response.headers, response.read())
        check_against_description(method, route, answer)
        return answer

    def get(self, *parts, **query):
        answer = self.send("GET", path(*parts), **query)
        assert answer.status == 200, answer.body
        return answer.json()

    def all(self, *parts, **query):
        """The items of every page."""
        page = self.get(*parts, **query)
        return page["items"] + (self.all(*parts, **query | {"cursor": page["next"]}) if page["next"] else [])

    def metrics(self):
        lines = self.send("GET", "/metrics").body.decode().splitlines()
        return {line.rpartition(" ")[0]: float(line.split()[-1]) for line in lines if not line.startswith("#")}


class Radios:
    """The participating function of all users. A member answers at once, unless `answers` gives another status."""

    def __init__(self, stack, server_port):
        self.sip, self.speech, self.floor = (stack.enter_context(udp_socket()) for _ in range(3))
        self.port, self.server = self.sip.getsockname()[1], (LOOPBACK, server_port)
        self.answers, self.finals, self.requests, self.ringing = {}, {}, [], {}
        self.numbers, self.is_done = itertools.count(1), False
        thread = threading.Thread(target=self._listen)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self.sip.sendto, b"", self.sip.getsockname())
        stack.callback(setattr, self, "is_done", True)

    def _sdp(self, fmtp="mc_queueing"):
        return (
            f"v=0\r\no=- 1 1 IN IP4 {LOOPBACK}\r\ns=-\r\nc=IN IP4 {LOOPBACK}\r\nt=0 0\r\n"
            f"m=audio {self.speech.getsockname()[1]} RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\n"
            f"m=application {self.floor.getsockname()[1]} udp MCPTT\r\na=fmtp:MCPTT {fmtp}\r\n"
        )

    def _send(self, start, headers, content_type="", body=""):
        described = f"Content-Type: {content_type}\r\n" if body else ""
        head = f"{start}\r\n{headers}Contact: <sip:radios@{LOOPBACK}:{self.port}>\r\n{described}"
        self.sip.sendto(f"{head}Content-Length: {len(body.encode())}\r\n\r\n{body}".encode(), self.server)

    def _via(self):
        return f"Via: SIP/2.0/UDP {LOOPBACK}:{self.port};branch=z9hG4bK{next(self.numbers)}\r\n"

    def _respond(self, request, code):
        to = header(request, "To") + ("" if ";tag=" in header(request, "To") else ";tag=1")
        echoed = "".join(f"{name}: {header(request, name)}\r\n" for name in ("Via", "From", "Call-ID", "CSeq"))
        sdp = self._sdp() if code == 200 and request.startswith("INVITE") else ""
        self._send(f"SIP/2.0 {code} Status", f"{echoed}To: {to}\r\n", "application/sdp", sdp)

    def _within(self, response, method, via, sequence):
        dialog = "".join(f"{name}: {header(response, name)}\r\n" for name in ("From", "To", "Call-ID"))
        target = header(response, "Contact").partition("<")[2].partition(">")[0] or uri("controlling")
        self._send(f"{method} {target} SIP/2.0", f"{via}{dialog}CSeq: {sequence} {method}\r\n")

    def _listen(self):
        self.sip.settimeout(None)
        while (message := self.sip.recv(1 << 16).decode()) or not self.is_done:
            call_id, method = header(message, "Call-ID"), message.partition(" ")[0]
            if status(message) >= 200 and header(message, "CSeq").endswith("INVITE"):
                self._within(message, "ACK", f"Via: {header(message, 'Via')}\r\n", 1)
                self.finals[call_id] = message
            elif method == "INVITE":
                invited = re.search(r"mcptt-request-uri.*?sip:([^@]*)@", message, re.DOTALL)
                self.ringing[call_id] = message
                self._respond(message, self.answers.get(invited and invited[1], 200))
            elif method not in ("SIP/2.0", "ACK"):
                self._respond(message, 200)
                self.requests.append(method)
                if method == "CANCEL":
                    self._respond(self.ringing[call_id], 487)

    def dial(self, user, group, *, indication="", talks=False):
        """Sends an INVITE and returns its Call-ID. `indication` is "emergency" or "imminentperil"."""
        call_id = f"call-{next(self.numbers)}"
        priority = {"": 0, "imminentperil": 14, "emergency": 15}[indication]
        raised = indication and f"<{indication}-ind><mcpttBoolean>true</mcpttBoolean></{indication}-ind>"
        info = (
            '<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><session-type>prearranged</session-type>'
            f"<mcptt-request-uri><mcpttURI>{uri(group)}</mcpttURI></mcptt-request-uri>"
            f"<mcptt-calling-user-id><mcpttURI>{uri(user)}</mcpttURI></mcptt-calling-user-id>"
            f"{raised}</mcptt-Params></mcpttinfo>"
        )
        sdp = self._sdp("mc_queueing;mc_granted;mc_implicit_request" if talks else "mc_queueing")
        body = (
            f"--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n--b\r\nContent-Type: {INFO}\r\n\r\n{info}\r\n--b--"
        )
        headers = (
            f"{self._via()}From: <{uri(user)}>;tag=1\r\nTo: <{uri('controlling')}>\r\nCall-ID: {call_id}\r\n"
            f"CSeq: 1 INVITE\r\nP-Asserted-Identity: <{uri(user)}>\r\n{FEATURES}"
            f"Resource-Priority: mcpttp.{priority}\r\n"
        )
        self._send(f"INVITE {uri('controlling')} SIP/2.0", headers, "multipart/mixed;boundary=b", body)
        return call_id

    def outcome(self, call_id):
        return status(eventually(lambda: self.finals.get(call_id)))

    def call(self, user="engine", group="fire", expected=200, **more):
        call_id = self.dial(user, group, **more)
        assert self.outcome(call_id) == expected, self.finals[call_id]
        return call_id

    def hang_up(self, call_id):
        self._within(self.finals[call_id], "BYE", self._via(), 2)


class Site(contextlib.ExitStack):
    """A server with its API client and its radios. It has the group "fire", in which dispatch is required."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.port, self.http_port = folder, harness.free_port(), harness.free_port()
        self.radios, self.api = Radios(self, self.port), Api(self.http_port)
        self.url = f"http://{LOOPBACK}:{self.http_port}/"
        self.group("fire", CREW, required=["dispatch"], minimum=2)

    def group(self, name, members, **more):
        mcptt_site.write_group(self.folder, name, members, **more)
        return self.folder / "groups" / f"{name}.xml"

    def configuration(self, admin=TOKENS, more="", sip="", mcptt=""):
        mcptt = f"release_when_caller_leaves = true\n{mcptt}"
        floor = 't1 = "10m"\nt2 = "10m"\nt4 = "infinite"'
        config = mcptt_site.configuration(
            self.port, {"": self.radios.port}, shards=2, sip=sip, mcptt=mcptt, floor=floor
        )
        config = config.replace('prefix = ""\n', "") + '[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n'
        return f'{config}[admin]\nlisten = "{LOOPBACK}:{self.http_port}"\n{admin}\n{more}\n'

    def start(self, **keys):
        self.server = self.enter_context(harness.muster(self.folder, self.configuration(**keys)))
        return self

    def rewrite(self, **keys):
        (self.folder / "muster.toml").write_text(self.configuration(**keys))

    def send_sighup(self):
        """Asks for a reload, and returns once it has succeeded or failed."""
        before = self.server.output().count("audit: reload")
        self.server.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.server.output().count("audit: reload") > before)

    def records(self, count):
        """Waits for at least `count` call records, and returns them newest first."""
        return eventually(lambda: len(calls := self.api.all("calls")) >= count and calls)


@pytest.fixture(name="site")
def site_fixture(tmp_path):
    with Site(tmp_path) as site:
        yield site
