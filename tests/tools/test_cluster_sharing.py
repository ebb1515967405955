"""What the nodes of a cluster share: requests, connections, documents and secrets, and who may join."""

import contextlib
import select
import signal
import socket
import ssl
import subprocess
import threading
import urllib.request

import pytest
import sip_sockets
from certificates import Authority
from fleet import Fleet, radios_of, write_crews
from sip_sockets import Sockets

from rigs import harness
from rigs.cluster import Cluster, Etcd, below, encode, is_balanced, until
from rigs.harness import LOOPBACK
from rigs.ims_core import Requests, group_document, header, status, uri

CREWS = 12


class Relay:
    """A TCP relay in front of etcd, which a test can close to cut a node off."""

    def __init__(self, port):
        self.port, self.listener, self.is_open = port, socket.create_server((LOOPBACK, 0)), True
        self.url = f"http://{LOOPBACK}:{self.listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._copy, args=self.listener.accept()[:1], daemon=True).start()

    def _copy(self, near):
        with near, contextlib.suppress(OSError), socket.create_connection((LOOPBACK, self.port)) as far:
            while True:
                for end in select.select([near, far], [], [])[0]:
                    if not (data := end.recv(1 << 16)) or not self.is_open:
                        return
                    (far if end is near else near).sendall(data)


@pytest.fixture
def cluster(tool, tmp_path):
    write_crews(tmp_path, CREWS)
    # Nothing here waits for a lease, so a quick election saves time.
    with Cluster(
        tmp_path, Etcd(tool("etcd"), tmp_path, options=["--heartbeat-interval=20", "--election-timeout=100"])
    ) as it:
        yield it


def group_path(name):
    return f"/api/v1/groups/{uri(name)}"


def final_response(stream):
    while status(message := stream.receive().decode()) < 200:
        pass
    return message


def test_any_node_takes_any_request_and_its_connection_serves_them_all(cluster):
    for name, shards in zip("abc", (2, 1, 3), strict=True):
        cluster.add(name, shards=shards)
    nodes = cluster.start()
    with contextlib.ExitStack() as stack:
        # Nothing listens at the address that these requests name, so only the connection leads back.
        core, stream = Requests(f"{LOOPBACK}:9"), Sockets(stack).connect(nodes[0].sip[1])

        def send(message):
            stream.send(
                message.replace("SIP/2.0/UDP", "SIP/2.0/TCP").replace(f"{LOOPBACK}:9>", "localhost:9>").encode()
            )

        for number in range(CREWS):
            for user in (f"unit-{number}-0", f"unit-{number}-1"):
                for request in (core.register(user), core.publish(user, [f"crew-{number}"])):
                    send(request)
                    assert status(final_response(stream)) == 200
            send(invite := core.invite(f"unit-{number}-0", f"crew-{number}"))
            while not (invitation := stream.receive().decode()).startswith("INVITE"):
                pass
            assert f"unit-{number}-1" in header(invitation, "To")

            # A CANCEL names neither the user nor the group, and must still find its INVITE on whichever node.
            copied = "".join(f"{name}: {header(invite, name)}\r\n" for name in ("Via", "From", "To", "Call-ID"))
            cancel = f"CANCEL {invite.split()[1]} SIP/2.0\r\n{copied}CSeq: 1 CANCEL\r\nContent-Length: 0\r\n\r\n"
            send(cancel)
            assert {status(final_response(stream)) for _ in range(2)} == {200, 487}
        send(cancel.replace("z9hG4bK", "z9hG4bK-unknown"))
        assert status(final_response(stream)) == 481

    for node in nodes:
        assert [member["state"] for member in node.members().values()] == ["up"] * 3
    command = [harness.muster_binary(), "status", "--config", nodes[1].config]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert all(f"udp:{LOOPBACK}:{node.sip[1]}" in table for node in nodes), table


def test_any_node_proxies_and_responses_come_back_from_the_one_that_was_asked(cluster):
    with contextlib.ExitStack() as stack:
        near, far = (Sockets(stack).udp() for _ in range(2))
        route = f'[[route]]\ndomain = "far.example"\nnext_hop = "udp:{LOOPBACK}:{far.port}"'
        for name in "abc":
            cluster.add(name, more=route)
        ports = [node.sip[1] for node in cluster.start()]
        proxies = set()
        for _ in range(60):
            near.send(sip_sockets.request(transport="UDP"), ports[0])
            proxies.add(sip_sockets.headers(far.answer(), "Via")[0].partition(";")[0])
            response, source = near.socket.recvfrom(65535)
            assert (sip_sockets.status(response), source) == (200, (LOOPBACK, ports[0]))
        assert proxies == {f"SIP/2.0/UDP {LOOPBACK}:{port}" for port in ports}


def test_documents_reach_every_node_whatever_etcds_limits(cluster):
    """One request to etcd takes 1.5 MiB and 128 operations, and a watch cannot start before a compaction."""
    relay = Relay(cluster.etcd.port)
    cluster.enter_context(relay.listener)
    lease = 'lease = "30s"'
    a, b, behind = (
        cluster.add(name, url, more=lease) for name, url in zip("abc", (None, None, [relay.url]), strict=True)
    )
    nodes = cluster.start()
    large = group_document("large", ["unit-0-0"]).replace("<list>", f"<!--{'x' * (5 << 20)}--><list>")
    assert a.http(group_path("large"), "PUT", large)[0] == 201
    assert all(node.http(group_path("large")) == (200, large) for node in nodes)
    assert b.http(group_path("large"), "PUT", group_document("large", ["unit-0-1"]))[0] in (200, 204)
    assert cluster.etcd.count("muster/parts/") == 0

    with Fleet([a, b], CREWS) as fleet:
        fleet.sign_on(fleet.crews)
        fleet.affiliate(fleet.crews)
        relay.is_open = False
        assert b.http(group_path("large"), "DELETE")[0] == 204
        assert a.http(group_path("new"), "PUT", group_document("new", ["unit-0-0"]))[0] == 201
        revision = cluster.etcd.call("kv/put", {"key": encode("other")})["header"]["revision"]
        cluster.etcd.call("kv/compaction", {"revision": revision})
        relay.is_open = True
        until(lambda: "compacted" in behind.child.output(), "the watch to fail")
        until(lambda: behind.status()["groups"] == CREWS + 1 and behind.http(group_path("new"))[0] == 200)
        assert "large" not in behind.http("/api/v1/groups")[1]
        fleet.establish(fleet.crews)


def test_a_removal_at_the_very_revision_of_a_compaction_is_not_missed(cluster):
    relay = Relay(cluster.etcd.port)
    cluster.enter_context(relay.listener)
    node = cluster.add("a", [relay.url], more='lease = "30s"\nhistory = "keep"')
    cluster.start()
    assert node.http(group_path("brief"), "PUT", group_document("brief", ["unit-0-0"]))[0] == 201
    relay.is_open = False
    removal = cluster.etcd.call("kv/deleterange", below("muster/live/documents/"))
    cluster.etcd.call("kv/compaction", {"revision": removal["header"]["revision"], "physical": True})
    relay.is_open = True
    until(lambda: node.status()["groups"] == CREWS, "the group to go")


def test_a_cluster_that_stops_and_starts_has_its_calls_and_a_backup_fills_another(cluster):
    nodes = [cluster.add(name) for name in "ab"]
    cluster.start()
    with Fleet(nodes, CREWS) as fleet:
        radios = radios_of(fleet.crews)
        expected = {radio.name: {radio.crew.name} for radio in radios}
        fleet.sign_on(fleet.crews)
        fleet.affiliate(fleet.crews)
        fleet.establish(fleet.crews)
        for node in nodes:
            node.signal(signal.SIGUSR2)
        fleet.until(lambda: all(node.has_stopped() for node in nodes))
        assert [node.child.process.returncode for node in nodes] == [0, 0]
        assert [record["tenure"] for record in cluster.etcd.records().values()] == [None, None]

        fleet.nodes = [successor := cluster.add("c", shards=2)]
        other = cluster.add("c", more='prefix = "other"')
        for node in (successor, other):
            node.start()
        fleet.until(lambda: successor.is_ready() and other.is_ready())
        fleet.talk(fleet.crews)
        fleet.end(fleet.crews)
        assert fleet.faults == []
        assert fleet.affiliations(radios) == expected
        backup = cluster.folder / "backup"
        for command, node in (("backup", successor), ("restore", other)):
            subprocess.run([harness.muster_binary(), command, "--config", node.config, backup], check=True)
        fleet.nodes = [other]
        assert fleet.affiliations(radios) == expected


def test_only_members_reach_etcd_and_the_links(tool, tmp_path):
    authority, foreign = (Authority(tool("openssl"), tmp_path, name) for name in ("ours", "foreign"))
    server, client = authority.issue("etcd"), authority.issue("node")
    options = ["--cert-file", server.certificate, "--key-file", server.key]
    options += ["--client-cert-auth", "--trusted-ca-file", authority.certificate]
    etcd = Etcd(tool("etcd"), tmp_path, scheme="https", options=options)
    secure = urllib.request.HTTPSHandler(context=authority.client_context(client))
    etcd.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), secure)
    trust = f'ca = "{authority.certificate}"\n'
    with Cluster(tmp_path, etcd) as cluster:
        nodes = [cluster.add(name, more=trust + client.toml()) for name in "ab"]
        cluster.start()
        outsider = cluster.add("c", more=trust + foreign.issue("outsider").toml())
        namesake = cluster.add("a", more=trust + client.toml())
        outsider.start()
        namesake.start()

        # Even the certificate that opens etcd does not open a link.
        context = authority.client_context(client)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        port = int(etcd.records()["a"]["tenure"]["link"].rpartition(":")[2])
        with contextlib.ExitStack() as stack, pytest.raises(ssl.SSLError, match="ALERT"):
            Sockets(stack).connect(port, tls=context).receive()

        assert [node.child.wait(sip_sockets.TIMEOUT * 3) for node in (outsider, namesake)] == [1, 1]
        assert "cannot join the cluster" in outsider.child.output()
        assert 'is running as "a"' in namesake.child.output()
        assert is_balanced(nodes)


def test_a_password_opens_etcd_again_when_its_token_has_expired(cluster):
    until(cluster.etcd.is_ready)
    for path, body in [
        ("user/add", {"name": "root", "password": "sesame"}),
        ("role/add", {"name": "root"}),
        ("user/grant", {"user": "root", "role": "root"}),
        ("enable", {}),
    ]:
        cluster.etcd.call(f"auth/{path}", body)
    node = cluster.add("a", more='user = "root"\npassword = "sesame"')
    node.start()
    until(node.is_ready)
    # A restart of etcd voids its tokens.
    cluster.etcd.stop()
    cluster.etcd.start()
    until(lambda: node.http(group_path("new"), "PUT", group_document("new", ["unit-0-0"]))[0] < 300)
    assert node.status()["groups"] == CREWS + 1


@pytest.mark.parametrize(
    ("keys", "code", "said"),
    [
        ('etcd = "http://127.0.0.1:1"', 1, "cluster.node"),
        ('node = "a"', 1, "needs at least one URL"),
        ('node = "a/b"\netcd = "http://127.0.0.1:1"', 1, "a name of 1 to 63"),
        ('node = "a"\netcd = "http://root:sesame@127.0.0.1:1"', 1, "with no user or path"),
        ('node = "a"\netcd = "http://127.0.0.1:1"\nlease = "1500ms"', 1, "whole seconds"),
        ('node = "a"\netcd = "http://127.0.0.1:1"\npassword = "sesame"', 1, "needs cluster.user"),
        ('node = "a"\netcd = "http://192.0.2.1:2379"', 0, "can join the cluster and read its secrets"),
    ],
)
def test_a_check_names_what_is_wrong_and_repeats_no_password(tmp_path, keys, code, said):
    (tmp_path / "muster.toml").write_text(f"[cluster]\n{keys}\n")
    command = [harness.muster_binary(), "check", "--config", tmp_path / "muster.toml"]
    check = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert (check.returncode, said in check.stdout, "sesame" in check.stdout) == (code, True, False), check.stdout
