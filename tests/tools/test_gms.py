"""Groups from a group management server, as a caller sees them."""

import contextlib
import json
import re
import signal
import ssl
import subprocess
import time

import pytest
from certificates import Authority
from group_server import GROUPS, GroupServer, header, reply
from sip_sockets import TIMEOUT, Sockets, body, headers, request, status

from rigs.harness import LOOPBACK, free_port, muster, muster_binary
from rigs.mcptt_site import configuration, uri, write_group

NO_SUCH_GROUP, NOT_A_MEMBER = "113", "116"
FIRE = uri("fire")
TOKEN = "eyJ0.s3cr3t-t0ken"
ICSI = "urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
CALL_HEADERS = (
    f"Contact: <sip:originating@{LOOPBACK}:9>\r\nAccept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n"
    f'Accept-Contact: *;+g.3gpp.icsi-ref="{ICSI}";require;explicit\r\nContent-Type: multipart/mixed;boundary=part\r\n'
)
CALL_BODY = f"""\
--part
Content-Type: application/sdp

v=0
o=- 1 1 IN IP4 {LOOPBACK}
s=-
c=IN IP4 {LOOPBACK}
t=0 0
m=audio {{port}} RTP/AVP 97
a=rtpmap:97 AMR-WB/16000
m=application {{port}} udp MCPTT

--part
Content-Type: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><session-type>prearranged</session-type>
<mcptt-request-uri type="Normal"><mcpttURI>{{group}}</mcpttURI></mcptt-request-uri>
<mcptt-calling-user-id type="Normal"><mcpttURI>{uri("u-ann")}</mcpttURI></mcptt-calling-user-id>
</mcptt-Params></mcpttinfo>
--part--
""".replace("\n", "\r\n")


def until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return value


class Site:
    def __init__(self, folder, stack):
        self.folder, self.port, self.gms = folder, free_port(), GroupServer()
        self.sockets = Sockets(stack)
        self.phones, self.media = self.sockets.udp(), self.sockets.udp()
        self.invitations = set()
        stack.callback(self.gms.stop)
        (folder / "groups").mkdir()
        (folder / "drafts").mkdir()

    def document(self, *members, name="fire"):
        write_group(self.folder / "drafts", name, [f"u-{member}" for member in members])
        return (self.folder / "drafts" / "groups" / f"{name}.xml").read_bytes()

    def config(self, transport="", sip="", **keys):
        keys = {
            "next_hop": f"{transport}{LOOPBACK}:{self.gms.sip_port}",
            "uri": uri("gms"),
            "xcap_root": self.gms.root,
            "groups": [FIRE],
            "max_retry_interval": "200ms",
        } | keys
        section = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        return configuration(self.port, {"u-": self.phones.port}, shards=2, sip=sip) + f"\n[gms]\n{section}"

    @contextlib.contextmanager
    def serving(self, **keys):
        with muster(self.folder, self.config(**keys)) as self.server:
            yield self.server
        assert "panicked" not in self.server.output()

    @contextlib.contextmanager
    def serving_bob(self, **keys):
        """Starts Muster, and yields once it has subscribed and fetched a group of Ann and Bob."""
        self.gms.put(FIRE, self.document("ann", "bob"))
        self.gms.start()
        with self.serving(**keys) as server:
            self.logs("gms: subscribed")
            self.comes_to({"bob"})
            yield server

    def call(self, group=FIRE):
        """Ann calls, and every member answers busy. Returns the warning code if she is refused, or who was invited."""
        content = CALL_BODY.format(group=group, port=self.media.port)
        invite = request(uri("controlling"), "INVITE", "UDP", CALL_HEADERS, content)
        self.phones.send(invite, self.port)
        invited = set()
        while True:
            message, source = self.phones.socket.recvfrom(1 << 16)
            if message.startswith(b"INVITE "):
                if header(message, "Call-ID") not in self.invitations:
                    invited |= set(re.findall(r"<mcptt-request-uri.*?sip:u-(\w+)@", body(message), re.DOTALL))
                self.invitations.add(header(message, "Call-ID"))
                self.phones.socket.sendto(reply(message, 486), source)
            elif header(message, "Call-ID") == header(invite, "Call-ID") and status(message) >= 200:
                head = invite.partition(b"Contact:")[0].replace(b"INVITE", b"ACK")
                head = head.replace(header(invite, "To").encode(), header(message, "To").encode())
                self.phones.send(head + b"Content-Length: 0\r\n\r\n", self.port)
                return invited or re.search(r'"(\d+) ', header(message, "Warning"))[1]

    def comes_to(self, outcome, group=FIRE):
        until(lambda: self.call(group) == outcome)

    def logs(self, text):
        until(lambda: text in self.server.output())

    def subscription(self):
        (only,) = self.gms.subscriptions.values()
        return only

    def answer_to_notify(self, entries="", **how):
        branch = self.gms.notify(self.subscription(), entries, **how)
        return until(lambda: self.gms.answers.get(branch))

    def fetches_again(self, times=2):
        enough = len(self.gms.fetches) + times
        until(lambda: len(self.gms.fetches) >= enough)

    def cache_files(self):
        return sorted((self.folder / "state" / "groups").iterdir())


@pytest.fixture
def site(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path, stack)


@pytest.mark.parametrize("transport", ["udp:", "tcp:"])
def test_a_group_is_created_changed_and_deleted(site, transport):
    site.gms.start()
    with site.serving(transport=transport):
        site.logs("gms: subscribed")
        assert site.subscription().transport == transport[:3].upper()
        assert site.call() == NO_SUCH_GROUP
        site.gms.put(FIRE, site.document("ann", "bob"))
        site.comes_to({"bob"})
        site.gms.put(FIRE, site.document("bob", "cat"))
        site.comes_to(NOT_A_MEMBER)
        site.gms.put(FIRE, None)
        site.comes_to(NO_SUCH_GROUP)
        assert site.cache_files() == []
    until(lambda: not site.gms.subscriptions)
    assert set(site.gms.answers.values()) == {200}


def test_a_subscription_is_refreshed_within_its_dialog_and_fetches_nothing(site):
    site.gms.expires = 2
    with site.serving_bob():
        until(lambda: len(site.gms.subscribes) >= 2)
        fetches = len(site.gms.fetches)
        until(lambda: sum(";tag=" in header(message, "To") for message in site.gms.subscribes) >= 3)
        assert len(site.gms.fetches) == fetches
        first, last = site.gms.subscribes[0], site.gms.subscribes[-1]
    assert first.startswith(f"SUBSCRIBE {uri('gms')} ".encode())
    assert header(first, "Event") == "xcap-diff"
    assert header(first, "P-Asserted-Identity") == f"<{uri('controlling')}>"
    assert f'<entry uri="{GROUPS}{FIRE}"/>' in body(first)
    assert last.startswith(f"SUBSCRIBE sip:notifier@{LOOPBACK}:{site.gms.sip_port} ".encode())
    assert headers(last, "Route") == [f"<sip:{LOOPBACK}:{site.gms.sip_port};lr>"]


BAD_DOCUMENTS = {
    "cut short": (lambda site: site.document("ann", "cat")[:400], "bad document: line"),
    "another group": (lambda site: site.document("ann", "cat", name="police"), "it defines another group"),
    "too large": (lambda site: site.document("ann", "cat") + b" " * (8 << 20), "larger than 8 MiB"),
}


@pytest.mark.parametrize("kind", BAD_DOCUMENTS)
def test_a_bad_document_changes_nothing_and_is_retried(site, kind):
    make, cause = BAD_DOCUMENTS[kind]
    with site.serving_bob(groups=[FIRE, uri("police")]):
        cached = [path.read_bytes() for path in site.cache_files()]
        site.gms.put(FIRE, make(site))
        site.logs(cause)
        site.fetches_again()
        assert (site.call(), site.call(uri("police"))) == ({"bob"}, NO_SUCH_GROUP)
        assert [path.read_bytes() for path in site.cache_files()] == cached
        site.gms.documents[FIRE] = site.document("ann", "dan")
        site.comes_to({"dan"})


@pytest.mark.parametrize(("code", "cause"), [(503, "answered 503"), (302, "answered 302"), (404, "it is not found")])
def test_a_failed_fetch_changes_nothing_and_is_retried(site, code, cause):
    with site.serving_bob():
        site.gms.http_status = code
        site.gms.put(FIRE, site.document("ann", "cat"))
        site.logs(cause)
        site.fetches_again()
        assert site.call() == {"bob"}
        site.gms.http_status = None
        site.comes_to({"cat"})
    assert {group for group, _, _ in site.gms.fetches} == {FIRE}


def test_a_fetch_that_hangs_is_given_up(site):
    with site.serving_bob(fetch_timeout="1s"):
        site.gms.answers_http.clear()
        site.gms.put(FIRE, site.document("ann", "cat"))
        site.logs("timeout")
        assert site.call() == {"bob"}
        site.gms.answers_http.set()
        site.comes_to({"cat"})


def test_a_change_during_a_fetch_is_not_lost(site):
    with site.serving_bob():
        site.gms.answers_http.clear()
        fetches = len(site.gms.fetches)
        site.gms.put(FIRE, site.document("ann", "cat"))
        until(lambda: len(site.gms.fetches) > fetches)
        site.gms.put(FIRE, site.document("ann", "dan"))
        assert site.answer_to_notify() == 200
        site.gms.answers_http.set()
        site.comes_to({"dan"})


def test_stopping_does_not_wait_for_a_fetch(site):
    site.gms.answers_http.clear()
    site.gms.start()
    with site.serving(fetch_timeout="1h") as server:
        until(lambda: site.gms.fetches)
        server.process.send_signal(signal.SIGTERM)
        assert server.wait(TIMEOUT) == 0


@pytest.mark.parametrize("transport", ["udp:", "tcp:"])
def test_calls_go_on_while_it_is_down_and_changes_are_caught_up(site, transport):
    site.gms.expires, police = 2, uri("police")
    site.gms.put(police, site.document("ann", "eve", name="police"))
    with site.serving_bob(transport=transport, sip='t1 = "50ms"', groups=[FIRE, police]):
        site.comes_to({"eve"}, police)
        site.gms.stop()
        site.logs("gms: no subscription")
        assert (site.call(), site.call(police)) == ({"bob"}, {"eve"})
        site.gms.put(FIRE, site.document("ann", "cat"))
        site.gms.put(police, None)
        site.gms.start()
        site.comes_to({"cat"})
        site.comes_to(NO_SUCH_GROUP, police)


def test_a_restart_serves_from_the_cache_at_once(site):
    with site.serving_bob() as server:
        server.stop(signal.SIGKILL)
    site.gms.stop()
    site.gms.fetches.clear()
    with site.serving():
        assert site.call() == {"bob"}
        site.logs("cannot update")
        assert site.call() == {"bob"}
    site.gms.start()
    with site.serving():
        until(lambda: site.gms.fetches)
        assert site.gms.fetches[0][:2] == (FIRE, 304)
        assert site.call() == {"bob"}


@pytest.mark.parametrize(
    ("old", "new", "cause"), [(b"cache 1\n", b"cache 2\n", "newer format 2"), (b"u-bob", b"u-rob", "is damaged")]
)
def test_an_unusable_cache_file_is_reported_and_left(site, old, new, cause):
    with site.serving_bob():
        (path,) = site.cache_files()
    site.gms.stop()
    path.write_bytes(spoiled := path.read_bytes().replace(old, new))
    with site.serving():
        site.logs(cause)
        assert site.call() == NO_SUCH_GROUP
        site.gms.start()
        site.comes_to({"bob"})
        assert path.read_bytes() == spoiled
        path.unlink()
        until(path.exists)


def test_calls_work_while_the_cache_cannot_be_written(site):
    cache = site.folder / "state" / "groups"
    cache.parent.mkdir()
    cache.write_text("a file where the folder should be")
    with site.serving_bob():
        site.logs(str(cache))
        cache.unlink()
        until(lambda: list(site.folder.glob("state/groups/*.group")))


def test_it_subscribes_again_after_termination(site):
    with site.serving_bob():
        assert site.answer_to_notify(state="terminated;reason=probation;retry-after=2") == 200
        site.gms.documents[FIRE] = site.document("ann", "cat")
        site.logs("the server ended it (probation); the next try is in 2.0s")
        site.comes_to({"cat"})


def test_a_deletion_may_come_as_the_end_of_the_subscription(site):
    with site.serving_bob():
        site.gms.notifies = False
        del site.gms.documents[FIRE]
        assert site.answer_to_notify(state="terminated;reason=noresource") == 200
        site.comes_to(NO_SUCH_GROUP)


def test_a_lost_notify_is_noticed_at_the_next(site):
    with site.serving_bob():
        site.gms.documents[FIRE] = site.document("ann", "cat")
        site.subscription().cseq += 1
        assert site.answer_to_notify() == 200
        site.comes_to({"cat"})


def test_it_subscribes_again_when_the_interval_is_too_brief_or_no_notify_comes(site):
    site.gms.min_expires, site.gms.notifies = 900, False
    site.gms.start()
    with site.serving(sip='t1 = "20ms"'):
        site.logs("no NOTIFY followed")
        site.gms.notifies = True
        site.logs("gms: subscribed")
        assert header(site.subscription().request, "Expires") == "900"


def test_a_notify_counts_only_within_the_subscription(site):
    edits = [
        ("Call-ID: ", "Call-ID: x", 481),
        (";tag=mock", ";tag=fork", 481),
        (r"(To: .*;tag=)", r"\1x", 481),
        ("Event: xcap-diff", "Event: presence", 489),
        (r"CSeq: \d+", "CSeq: 1", 500),
        ("Subscription-State:", "Subject:", 400),
    ]
    with site.serving_bob():
        site.gms.documents[FIRE] = site.document("ann", "cat")
        for old, new, code in edits:
            edit = lambda message: re.sub(old, new, message)  # noqa: B023, E731
            assert site.answer_to_notify(site.gms.entry(FIRE), edit=edit) == code
        assert site.call() == {"bob"}
        assert site.answer_to_notify(site.gms.entry(FIRE)) == 200
        site.comes_to({"cat"})


def test_a_notify_may_come_on_a_connection_of_its_own(site):
    port = free_port()
    with site.serving_bob(listen=f"{LOOPBACK}:{port}"):
        stream, subscription = site.sockets.connect(port), site.subscription()
        subscription.send, subscription.transport = stream.send, "TCP"
        site.gms.put(FIRE, site.document("ann", "cat"))
        assert status(stream.receive()) == 200
        site.comes_to({"cat"})


def test_an_unreadable_notify_prompts_a_check(site):
    with site.serving_bob():
        site.gms.documents[FIRE] = site.document("ann", "cat")
        assert site.answer_to_notify("<document") == 200
        site.logs("cannot read a NOTIFY's body")
        site.comes_to({"cat"})


def test_neither_a_notify_nor_the_environment_redirects_a_fetch(site, monkeypatch):
    decoy = site.sockets.listen()
    elsewhere = f"http://{LOOPBACK}:{decoy.port}"
    for name in ("http_proxy", "all_proxy", "no_proxy"):
        for spelling in (name, name.upper()):
            monkeypatch.setenv(spelling, "" if name == "no_proxy" else elsewhere)
    with site.serving_bob():
        site.gms.documents[FIRE] = site.document("ann", "cat")
        selectors = [f"{elsewhere}/{GROUPS}{FIRE}", f"{GROUPS}../../secret", f"{GROUPS}{uri('police')}"]
        entries = "".join(f'<document sel="{selector}" new-etag="1"/>' for selector in selectors)
        assert site.answer_to_notify(entries + site.gms.entry(FIRE), root=elsewhere) == 200
        site.comes_to({"cat"})
    assert {group for group, _, _ in site.gms.fetches} == {FIRE}
    decoy.socket.setblocking(False)
    with pytest.raises(BlockingIOError):
        decoy.socket.accept()


@pytest.mark.parametrize("tcp", [True, False])
def test_a_long_list_is_split_and_goes_by_tcp_if_it_can(site, tcp):
    names = [f"g{number:03}" for number in range(130)]
    for name in names:
        site.gms.put(uri(name), site.document("ann", name, name=name))
    site.gms.start(tcp=tcp)
    with site.serving(groups=[uri(name) for name in names]):
        until(lambda: len(site.gms.subscriptions) == 2)
        subscriptions = sorted((len(each.groups), each.transport) for each in site.gms.subscriptions.values())
        assert subscriptions == [(count, "TCP" if tcp else "UDP") for count in (30, 100)]
        for name in (names[0], names[-1]):
            site.comes_to({name}, uri(name))
        site.gms.put(uri(names[-1]), None)
        site.comes_to(NO_SUCH_GROUP, uri(names[-1]))


def test_https_needs_the_right_authority_and_the_token_stays_out_of_the_log(site, tool):
    right, wrong = (Authority(tool("openssl"), site.folder, name) for name in ("right", "wrong"))
    site.gms.tls = right.server_context(right.issue("gms"))
    site.gms.tls.verify_mode = ssl.CERT_NONE
    with site.serving_bob(ca=str(right.certificate), token=TOKEN) as server:
        assert {sent["Authorization"] for _, _, sent in site.gms.fetches} == {f"Bearer {TOKEN}"}
    assert TOKEN not in server.output() + site.cache_files()[0].read_text()
    site.gms.put(FIRE, site.document("ann", "cat"))
    with site.serving(ca=str(wrong.certificate), token=TOKEN) as server:
        site.logs("invalid peer certificate")
        assert site.call() == {"bob"}
    assert TOKEN not in server.output()


def test_a_reload_keeps_fetched_groups_and_refuses_a_change_to_the_section(site):
    write_group(site.folder, "fire", ["u-ann", "u-local"])
    with site.serving_bob() as server:
        server.process.send_signal(signal.SIGHUP)
        site.logs("reloaded: ")
        assert site.call() == {"bob"}
        (site.folder / "muster.toml").write_text(site.config(expires="1h"))
        server.process.send_signal(signal.SIGHUP)
        site.logs("a change to [gms] needs a restart")
        site.gms.put(FIRE, None)
        site.comes_to({"local"})


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("next_hop", f"tls:{LOOPBACK}"),
        ("xcap_root", f"ftp://{LOOPBACK}/"),
        ("xcap_root", f"http://user:{TOKEN}@{LOOPBACK}/"),
        ("xcap_root", f"http://{LOOPBACK}:99999/"),
        ("group_path", "groups/../.."),
        ("groups", []),
        ("groups", ["fire"]),
        ("token", f"Bearer {TOKEN}"),
        ("ca", "muster.toml"),
        ("listen", "[::1]:0"),
    ],
)
def test_a_bad_key_is_named_and_no_secret_repeated(site, key, value):
    (site.folder / "muster.toml").write_text(site.config(**{key: value}))
    command = [muster_binary(), "check", "--config", site.folder / "muster.toml"]
    checked = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert checked.returncode != 0
    assert f"gms.{key}: " in checked.stderr
    assert TOKEN not in checked.stdout + checked.stderr
