"""Locating next hops by RFC 3263, against a name server of our own."""

import select
import time

import pytest
from certificates import Authority
from name_server import NameServer, a, naptr, srv
from proxy_rig import rig_fixture  # noqa: F401
from sip_sockets import TIMEOUT, headers, request, status

from rigs.harness import free_port


@pytest.fixture
def dns():
    with NameServer() as server:
        server.records["host.example", "A"] = [a()]
        yield server


def by_way_of(host):
    return request(headers=f"Route: <sip:{host};lr>\r\n")


@pytest.mark.parametrize("named_in", ["route", "request"])
def test_naptr_chooses_the_transport_and_srv_the_port(rig, dns, named_in):
    streams, datagrams = rig.listen(), rig.udp()
    dns.records["hop.example", "NAPTR"] = [
        naptr(30, "SIP+D2U", "_sip._udp.hop.example"),
        naptr(10, "SIP+D2S", "_sip._sctp.hop.example"),
        naptr(20, "SIP+D2T", "_sip._tcp.pool.example"),
    ]
    dns.records["_sip._udp.hop.example", "SRV"] = [srv(0, datagrams.port, "host.example")]
    dns.records["_sip._tcp.pool.example", "SRV"] = [srv(0, streams.port, "host.example")]
    rig.start('"hop.example"' if named_in == "route" else None, name_server=dns.port)
    client = rig.connect(rig.port)
    client.send(request() if named_in == "route" else by_way_of("hop.example"))
    assert headers(streams.accept().answer(), "Via")[0].startswith("SIP/2.0/TCP")
    assert status(client.receive()) == 200


def test_without_naptr_srv_is_tried_and_the_answer_is_kept(rig, dns):
    hop = rig.udp()
    dns.records["_sip._udp.hop.example", "SRV"] = [srv(0, hop.port, "host.example")]
    rig.start(sip='shards = 1\nt1 = "10s"', name_server=dns.port)
    client, questions = rig.connect(rig.port), []
    for _ in range(3):
        client.send(by_way_of("hop.example"))
        hop.answer()
        assert status(client.receive()) == 200
        questions.append(set(dns.asked))
        dns.records.clear()
    assert {("hop.example", "NAPTR"), ("_sip._udp.hop.example", "SRV"), ("host.example", "A")} <= questions[0]
    assert questions[0] == questions[2]


def test_a_transport_that_srv_denies_gives_way_to_the_next(rig, dns):
    hop = rig.listen()
    dns.records["_sip._udp.hop.example", "SRV"] = [srv(0, 0, ".")]
    dns.records["_sip._tcp.hop.example", "SRV"] = [srv(0, hop.port, "host.example")]
    rig.start(name_server=dns.port)
    client = rig.connect(rig.port)
    client.send(by_way_of("hop.example"))
    hop.accept().answer()
    assert status(client.receive()) == 200


def test_without_srv_the_transport_from_naptr_holds(rig, dns):
    # The test must use the default port, so an address of its own keeps it from clashing with others.
    address = f"127.77.{rig.port >> 8}.{rig.port & 255}"
    hop = rig.listen(5060, address)
    dns.records["hop.example", "NAPTR"] = [naptr(10, "SIP+D2T", "_sip._tcp.hop.example")]
    dns.records["hop.example", "A"] = [a(address)]
    rig.start(name_server=dns.port)
    client = rig.connect(rig.port)
    client.send(by_way_of("hop.example"))
    hop.accept().answer()
    assert status(client.receive()) == 200


def test_a_port_rules_out_naptr_and_srv(rig, dns):
    hop = rig.udp()
    rig.start(name_server=dns.port)
    client = rig.connect(rig.port)
    client.send(by_way_of(f"host.example:{hop.port}"))
    hop.answer()
    assert status(client.receive()) == 200
    assert {kind for _, kind in dns.asked} <= {"A", "AAAA"}


def test_a_transport_rules_out_naptr_and_srv_targets_fail_over_by_priority(rig, dns):
    second, third = rig.listen(), rig.listen()
    ports = {3: third.port, 1: free_port(), 2: second.port}
    dns.records["_sip._tcp.hop.example", "SRV"] = [srv(rank, port, "host.example") for rank, port in ports.items()]
    rig.start(name_server=dns.port)
    client = rig.connect(rig.port)
    client.send(by_way_of("hop.example;transport=tcp"))
    second.accept().answer()
    assert status(client.receive()) == 200
    assert ("hop.example", "NAPTR") not in dns.asked
    assert rig.counter("failovers") == 1


@pytest.mark.parametrize(("certified", "expected"), [("hop.example", 200), ("host.example", 500)])
def test_a_tls_server_must_prove_the_name_asked_for_and_not_its_srv_target(rig, dns, tool, certified, expected):
    authority, hop = Authority(tool("openssl"), rig.folder, "peers"), rig.listen()
    dns.records["hop.example", "NAPTR"] = [naptr(10, "SIPS+D2T", "_sips._tcp.hop.example")]
    dns.records["_sips._tcp.hop.example", "SRV"] = [srv(0, hop.port, "host.example")]
    rig.start(tls=authority.issue("muster").toml() + f'ca = "{authority.certificate}"', name_server=dns.port)
    client, context = rig.connect(rig.port), authority.server_context(authority.issue("hop", f"DNS:{certified}"))
    client.send(by_way_of("hop.example"))
    if expected == 200:
        hop.accept(context).answer()
    else:
        with pytest.raises(OSError):
            hop.accept(context)
    assert status(client.receive()) == expected


def test_a_name_that_does_not_exist_gets_404(rig, dns):
    rig.start(name_server=dns.port)
    assert rig.connect(rig.port).ask(by_way_of("missing.example")) == 404


def test_a_silent_name_server_holds_up_no_other_request(rig, dns):
    hop = rig.udp()
    dns.silent.add("slow.example")
    rig.start(name_server=dns.port)
    client = rig.connect(rig.port)
    client.send(by_way_of(f"slow.example:{hop.port}") + by_way_of(f"host.example:{hop.port}"))
    assert "host.example" in headers(hop.answer(), "Route")[0]
    first, second = client.receive(), client.receive()
    assert status(first) == 200 and status(second) >= 400


def test_a_request_waits_for_the_first_look_up_of_its_route(rig, dns):
    hop = rig.udp()
    dns.silent.add("host.example")
    rig.start(f'"udp:host.example:{hop.port}"', name_server=dns.port)
    client = rig.connect(rig.port)
    assert client.ask(request() + rig.options()) == 200
    # The resolver asks again.
    dns.silent.clear()
    hop.answer()
    assert status(client.receive()) == 200


def test_a_route_follows_its_name_to_a_new_address(rig, dns):
    port = free_port()
    old, new = rig.udp(port), rig.udp(port, "127.0.0.2")
    dns.ttl = 1
    rig.start(f'"udp:host.example:{port}"', sip='shards = 1\nt1 = "10s"', name_server=dns.port)
    client, deadline = rig.connect(rig.port), time.monotonic() + TIMEOUT
    client.send(request())
    old.answer()
    dns.records["host.example", "A"] = [a("127.0.0.2")]
    while True:
        assert status(client.receive()) == 200 and time.monotonic() < deadline
        time.sleep(0.1)
        client.send(request())
        if new.socket in select.select([old.socket, new.socket], [], [], TIMEOUT)[0]:
            break
        old.answer()
