"""TCP: framing, reuse, limits and timeouts."""

import contextlib
import select
import time

import pytest
from proxy_rig import rig_fixture  # noqa: F401
from sip_sockets import TIMEOUT, body, headers, request, response, status

from rigs.harness import LOOPBACK, free_port

NO_TRUSTED_PEERS = "shards = 1\ntrusted = []"


def test_a_message_may_come_a_byte_at_a_time(rig):
    hop = rig.udp()
    rig.start(f'"udp:{LOOPBACK}:{hop.port}"')
    client, other = rig.connect(rig.port), rig.connect(rig.port)
    content = "a body with\r\n\r\nan empty line"
    for byte in request(body=content):
        client.send(bytes([byte]))
        # Once this is answered, the shard has had a turn in which to read the byte alone.
        assert other.ask(rig.options()) == 200
    assert body(hop.answer()) == content
    assert status(client.receive()) == 200


def test_one_read_may_hold_several_messages_and_part_of_another(rig):
    rig.start()
    client = rig.connect(rig.port)
    sent = [rig.options(body="x" * size) for size in (0, 1, 700, 0, 40_000, 5)]
    data = b"".join(sent)
    client.send(data[:-20])
    answers = [client.receive() for _ in sent[:-1]]
    client.send(data[-20:])
    answers.append(client.receive())
    assert [(status(one), headers(one, "Call-ID")) for one in answers] == [
        (200, headers(one, "Call-ID")) for one in sent
    ]


def test_a_double_line_end_is_answered_by_one(rig):
    rig.start()
    client = rig.connect(rig.port)
    for _ in range(2):
        client.send(b"\r\n\r\n")
        assert client.read(2) == b"\r\n"
    # A single CRLF is ignored, and gets no answer.
    assert client.ask(b"\r\n" + rig.options()) == 200


def test_a_connection_to_a_next_hop_is_reused_and_replaced_once_closed(rig):
    hop = rig.listen()
    rig.start(f'"tcp:{LOOPBACK}:{hop.port}"')
    client = rig.connect(rig.port)
    for _ in range(2):
        client.send(request())
        link = hop.accept()
        for _ in range(5):
            link.answer()
            assert status(client.receive()) == 200
            client.send(request())
        link.answer()
        assert status(client.receive()) == 200
        assert not select.select([hop.socket], [], [], 0)[0]
        link.socket.shutdown(1)
        link.read_until_closed()


def test_responses_return_on_their_connection_whichever_shard_owns_the_call(rig):
    hop = rig.udp()
    rig.start(f'"udp:{LOOPBACK}:{hop.port}"', sip='shards = 2\nt1 = "10s"')
    clients = [rig.connect(rig.port) for _ in range(4)]
    for client in clients * 10:
        client.send(sent := request())
        hop.answer()
        assert headers(client.receive(), "Call-ID") == headers(sent, "Call-ID")
    assert rig.counter("handovers") > 0


@pytest.mark.parametrize(
    "excess",
    [{"body": "x" * 5000}, {"headers": f"Subject: {'x' * 5000}\r\n"}, {"headers": "X: y\r\n" * 200}],
    ids=["body", "header", "header-count"],
)
def test_a_message_past_a_limit_gets_513(rig, excess):
    rig.start(sip="shards = 1\nmax_message_size = 4096")
    client, datagrams = rig.connect(rig.port), rig.udp()
    assert client.ask(rig.options(body="x" * 3000, headers="X: y\r\n" * 100)) == 200
    assert client.ask(message := rig.options(**excess)) == 513
    # A message with too many headers can still be framed, so only an oversized one closes the connection.
    assert client.read_until_closed() == b"" if len(message) > 4096 else client.ask(rig.options()) == 200
    datagrams.send(rig.options(transport="UDP", **excess), rig.port)
    assert status(datagrams.receive()) == 513


def test_a_large_body_is_refused_before_it_is_sent(rig):
    rig.start()
    assert rig.connect(rig.port).ask(rig.options().replace(b"Length: 0", b"Length: 99999999")) == 513


def test_headers_that_never_end_are_cut_off(rig):
    rig.start(sip="shards = 1\nmax_message_size = 4096", more='[connections]\nstall_timeout = "10m"')
    client = rig.connect(rig.port)
    client.send(rig.options()[:-2] + b"Subject: " + b"x" * 5000)
    assert status(client.read_until_closed()) == 513


def test_a_stream_message_needs_a_content_length(rig):
    rig.start()
    client = rig.connect(rig.port)
    assert client.ask(rig.options().replace(b"Content-Length: 0\r\n", b"")) == 400
    assert client.read_until_closed() == b""


def test_connections_past_the_limit_are_closed_until_there_is_room(rig):
    rig.start(more="[connections]\nmax = 3")
    held = [rig.connect(rig.port) for _ in range(3)]
    assert [client.ask(rig.options()) for client in held] == [200] * 3
    assert rig.connect(rig.port).read_until_closed() == b""
    held[0].socket.shutdown(1)
    held[0].read_until_closed()
    assert rig.connect(rig.port).ask(rig.options()) == 200
    assert rig.counter("connections_refused") == 1


def test_one_untrusted_peer_cannot_take_every_connection(rig):
    rig.start(sip=NO_TRUSTED_PEERS, more="[connections]\nmax_per_source = 2")
    assert [rig.connect(rig.port).ask(rig.options()) for _ in range(2)] == [200] * 2
    assert rig.connect(rig.port).read_until_closed() == b""
    assert rig.connect(rig.port, source="127.0.0.2").ask(rig.options()) == 200


def test_an_idle_connection_is_closed_and_keep_alives_hold_one_open(rig):
    rig.start(more='[connections]\nidle_timeout = "2s"')
    alive, began, idle = rig.connect(rig.port), time.monotonic(), rig.connect(rig.port)
    while not select.select([idle.socket], [], [], 0.1)[0]:
        assert time.monotonic() < began + TIMEOUT
        alive.send(b"\r\n\r\n")
        assert alive.read(2) == b"\r\n"
    assert idle.read_until_closed() == b""
    assert time.monotonic() - began >= 2
    assert alive.ask(rig.options()) == 200


def test_a_half_sent_message_times_out_even_if_it_trickles_on(rig):
    rig.start(more='[connections]\nstall_timeout = "1s"')
    quiet, slow = rig.connect(rig.port), rig.connect(rig.port)
    began = time.monotonic()
    slow.send(rig.options()[:-2] + b"Subject: ")
    with contextlib.suppress(ConnectionError):
        while not select.select([slow.socket], [], [], 0.1)[0]:
            assert time.monotonic() < began + TIMEOUT
            slow.send(b"x")
    assert slow.read_until_closed() == b""
    assert time.monotonic() - began >= 1
    assert quiet.ask(rig.options()) == 200


def test_an_untrusted_peer_that_says_nothing_is_closed(rig):
    rig.start(sip=NO_TRUSTED_PEERS, more='[connections]\nstall_timeout = "200ms"')
    assert rig.connect(rig.port).read_until_closed() == b""


@pytest.mark.parametrize(
    "limits", ['write_buffer = 65536\nstall_timeout = "10m"', 'write_buffer = 1073741824\nstall_timeout = "1s"']
)
def test_a_stalled_reader_is_dropped_while_others_are_served(rig, limits):
    hop = rig.listen()
    rig.start(f'"tcp:{LOOPBACK}:{hop.port}"', more=f"[connections]\n{limits}")
    stalled, other = rig.connect(rig.port, receive_buffer=4096), rig.connect(rig.port)
    other.send(request())
    link = hop.accept()
    link.answer()
    assert status(other.receive()) == 200

    # The answers are more than the kernel will buffer.
    stalled.send(b"".join(request() for _ in range(200)))
    for asked in [link.receive() for _ in range(200)]:
        link.send(response(asked, "x" * 60_000))
        assert other.ask(rig.options()) == 200
    deadline = time.monotonic() + TIMEOUT
    with pytest.raises(ConnectionError):
        while time.monotonic() < deadline:
            stalled.send(b"\r\n")
            time.sleep(0.05)
    other.send(request())
    link.answer()
    assert status(other.receive()) == 200
    assert rig.counter("connections_dropped") >= 1


def test_with_no_transport_named_a_large_request_goes_by_tcp(rig):
    port = free_port()
    datagrams, streams, client = rig.udp(port), rig.listen(port), rig.udp()
    rig.start(f'"{LOOPBACK}:{port}"')
    client.send(request(transport="UDP", body="small"), rig.port)
    assert headers(datagrams.answer(), "Via")[0].startswith("SIP/2.0/UDP")
    assert status(client.receive()) == 200
    client.send(request(transport="UDP", body="x" * 1300), rig.port)
    assert headers(streams.accept().answer(), "Via")[0].startswith("SIP/2.0/TCP")
    assert status(client.receive()) == 200


def test_a_large_request_falls_back_to_udp_when_tcp_is_refused(rig):
    hop = rig.udp(free_port())
    rig.start(f'"{LOOPBACK}:{hop.port}"')
    client = rig.connect(rig.port)
    client.send(request(body="x" * 1300))
    received = hop.answer()
    assert headers(received, "Via")[0].startswith("SIP/2.0/UDP") and body(received) == "x" * 1300
    assert status(client.receive()) == 200
    assert rig.counter("connections_dropped") == 1


def test_a_named_transport_holds_at_any_size(rig):
    port = free_port()
    datagrams, streams = rig.udp(port), rig.listen(port)
    rig.start(f'"udp:{LOOPBACK}:{port}"')
    rig.connect(rig.port).send(request(body="x" * 3000))
    assert len(body(datagrams.answer())) == 3000
    assert not select.select([streams.socket], [], [], 0)[0]


@pytest.mark.parametrize("shards", [1, 2])
def test_a_refused_connection_fails_over_without_waiting(rig, shards):
    spare = rig.listen()
    hops = (
        f'{{ address = "tcp:{LOOPBACK}:{free_port()}" }}, {{ address = "tcp:{LOOPBACK}:{spare.port}", priority = 1 }}'
    )
    rig.start(f'[{hops}]\ncheck_interval = "off"\nfailover_after = "10m"', sip=f"shards = {shards}")
    client = rig.connect(rig.port)
    client.send(request())
    spare.accept().answer()
    assert status(client.receive()) == 200
    assert rig.counter("failovers") == 1


def test_with_no_other_hop_a_refused_connection_gets_500(rig):
    rig.start(f'"tcp:{LOOPBACK}:{free_port()}"')
    assert rig.connect(rig.port).ask(request()) == 500
