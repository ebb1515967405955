"""TLS in both directions, and certificates as the ground of trust."""

import ssl

import pytest
from certificates import Authority
from proxy_rig import rig_fixture  # noqa: F401
from sip_sockets import body, headers, request, status

from rigs.harness import LOOPBACK

NO_TRUSTED_PEERS = "shards = 1\ntrusted = []"


@pytest.fixture
def peers(tool, tmp_path):
    return Authority(tool("openssl"), tmp_path, "peers")


@pytest.fixture
def outsiders(tool, tmp_path):
    return Authority(tool("openssl"), tmp_path, "outsiders")


def mutual(peers):
    return peers.issue("muster").toml() + f'peer_ca = "{peers.certificate}"\n'


def test_a_peer_certificate_makes_a_client_trusted(rig, peers):
    hop = rig.udp()
    rig.start(f'"udp:{LOOPBACK}:{hop.port}"', sip=NO_TRUSTED_PEERS, tls=mutual(peers))
    assert rig.connect(rig.tls_port, tls=peers.client_context()).ask(request(transport="TLS")) == 403
    peer = rig.connect(rig.tls_port, tls=peers.client_context(peers.issue("peer")))
    peer.send(request(transport="TLS", headers="P-Asserted-Identity: <sip:alice@near.example>\r\n"))
    assert headers(hop.answer(), "P-Asserted-Identity") == ["<sip:alice@near.example>"]
    assert status(peer.receive()) == 200


def test_a_certificate_from_another_authority_is_refused(rig, peers, outsiders):
    rig.start(sip=NO_TRUSTED_PEERS, tls=mutual(peers))
    with pytest.raises((ssl.SSLError, ConnectionError)):
        rig.connect(rig.tls_port, tls=peers.client_context(outsiders.issue("peer"))).ask(rig.options())


def test_a_client_certificate_can_be_required(rig, peers):
    rig.start(tls=mutual(peers) + "require_client_certificate = true")
    with pytest.raises((ssl.SSLError, ConnectionError)):
        rig.connect(rig.tls_port, tls=peers.client_context()).ask(rig.options())
    assert rig.connect(rig.tls_port, tls=peers.client_context(peers.issue("peer"))).ask(rig.options()) == 200


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_messages_are_framed_across_records(rig, peers, version):
    rig.start(tls=peers.issue("muster").toml())
    context = peers.client_context()
    context.maximum_version = version
    client = rig.connect(rig.tls_port, tls=context)
    client.send(b"".join(rig.options(transport="TLS", body="x" * size) for size in (0, 60_000, 10, 20_000) * 5))
    assert [status(client.receive()) for _ in range(20)] == [200] * 20
    client.send(b"\r\n\r\n")
    assert client.read(2) == b"\r\n"


def test_plain_text_and_a_stalled_handshake_are_closed(rig, peers):
    rig.start(tls=peers.issue("muster").toml(), more='[connections]\nstall_timeout = "1s"')
    plain, stalled = rig.connect(rig.tls_port), rig.connect(rig.tls_port)
    plain.send(rig.options())
    stalled.send(b"\x16\x03\x01")
    assert b"SIP" not in plain.read_until_closed()
    assert b"SIP" not in stalled.read_until_closed()
    assert rig.counter("connections_dropped") == 2


def test_a_next_hop_that_proves_its_name_gets_the_request_and_our_certificate(rig, peers):
    hop = rig.listen()
    rig.start(f'"tls:{LOOPBACK}:{hop.port}"\ntls_name = "far.example"', tls=mutual(peers))
    client = rig.connect(rig.port)
    client.send(request(body="x" * 50_000))
    link = hop.accept(peers.server_context(peers.issue("hop", "DNS:far.example")))
    received = link.answer()
    assert headers(received, "Via")[0].startswith(f"SIP/2.0/TLS {LOOPBACK}:{rig.tls_port}")
    assert len(body(received)) == 50_000
    assert link.socket.getpeercert()["subject"] == ((("commonName", "muster"),),)
    assert status(client.receive()) == 200


@pytest.mark.parametrize("fault", ["name", "authority"])
def test_a_next_hop_with_the_wrong_certificate_gets_nothing(rig, peers, outsiders, fault):
    hop = rig.listen()
    rig.start(f'"tls:{LOOPBACK}:{hop.port}"\ntls_name = "far.example"', tls=mutual(peers))
    identity = peers.issue("hop", "DNS:other.example") if fault == "name" else outsiders.issue("hop", "DNS:far.example")
    client = rig.connect(rig.port)
    client.send(request())
    with pytest.raises((ssl.SSLError, ConnectionError)):
        hop.accept(peers.server_context(identity))
    assert status(client.receive()) == 500
