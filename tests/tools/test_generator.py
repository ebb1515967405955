"""Checks benches/generator against scripted servers: what it sends, what it notices, and what it obeys."""

import re
import socket
import threading

import pytest

from rigs import generator
from rigs.harness import LOOPBACK, free_port


def place(calls, serve, *options):
    """Places calls one at a time. `serve` takes a datagram, the callee and its own port, and yields what to send."""
    callee_port = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((LOOPBACK, 0))

        def run():
            while text := server.recv(4096).decode():
                for message, to in serve(text, (LOOPBACK, callee_port), server.getsockname()[1]):
                    server.sendto(message.encode(), to)

        thread = threading.Thread(target=run)
        thread.start()
        load = ["--in-flight=1", f"--most={calls}", "--seconds=60", "--timeout=10", f"--callee-port={callee_port}"]
        try:
            return generator.run("dev", "calls", server.getsockname()[1], *load, *options)
        finally:
            server.sendto(b"", server.getsockname())
            thread.join()


def sender_of(message):
    host, port = re.search(r"Via: SIP/2.0/UDP ([\d.]+):(\d+)", message).groups()
    return host, int(port)


def proxy(text, callee, port):
    via = f"Via: SIP/2.0/UDP {LOOPBACK}:{port};branch=z9hG4bK-proxy\r\n"
    if text.startswith("SIP/"):
        yield text.replace(via, ""), sender_of(text.replace(via, ""))
    else:
        added = f"\r\n{via}Record-Route: <sip:{LOOPBACK}:{port};lr>\r\n"
        yield text.replace("\r\n", added, 1).replace("Max-Forwards: 70", "Max-Forwards: 69"), callee


def refusing(parameters):
    def serve(text, *_):
        if text.startswith("INVITE"):
            headers = "".join(re.findall(r"(?m)^(?:Via|From|To|Call-ID|CSeq): .*\n", text))
            headers = headers.replace(';oc;oc-algo="loss"', f';oc-algo="loss";{parameters}')
            yield f"SIP/2.0 503 Service Unavailable\r\n{headers}Content-Length: 0\r\n\r\n", sender_of(text)

    return serve


def test_calls_differ_in_length_call_id_and_source():
    invites = []

    def serve(text, *rest):
        invites.extend([text] if text.startswith("INVITE") else [])
        return proxy(text, *rest)

    result = place(100, serve, "--sources=10")
    assert (result.offered, result.completed, result.failed) == (100, 100, 0)
    assert len({re.search(r"Call-ID: .*", invite)[0] for invite in invites}) == 100
    assert len(set(map(len, invites))) > 50
    assert {sender_of(invite)[0] for invite in invites} == {f"127.1.0.{host}" for host in range(1, 11)}


@pytest.mark.parametrize(
    ("start", "old", "new", "cause"),
    [
        ("INVITE", "a=sendrecv", "a=sendonly", "a changed offer"),
        ("INVITE", "Record-Route", "Other", "an INVITE without Record-Route"),
        ("BYE", "Max-Forwards: 69", "Max-Forwards: 70", "a request without the proxy's Via or Max-Forwards"),
        ("SIP/2.0 200", "a=sendrecv", "a=sendonly", "a changed answer"),
        ("SIP/2.0 200", "z9hG4bK", "z9hG4bKx", "a response with the wrong Via"),
    ],
)
def test_a_call_that_the_proxy_damages_fails(start, old, new, cause):
    def serve(*arguments):
        return [(text.replace(old, new) if text.startswith(start) else text, to) for text, to in proxy(*arguments)]

    result = place(3, serve)
    assert (result.completed, result.failures) == (0, {cause: 3})


def test_a_call_without_an_answer_fails_in_time():
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind((LOOPBACK, 0))
        load = ["--rate=100", "--seconds=60", "--most=5", "--timeout=0.05", "--callee-port=0"]
        assert generator.run("dev", "calls", silent.getsockname()[1], *load).failures == {"timed out": 5}


@pytest.mark.parametrize(
    ("parameters", "options", "least", "most"),
    [
        ("oc=75;oc-validity=60000;oc-seq=1.5", ["--overload-control"], 650, 850),
        ("oc=100;oc-validity=60000;oc-seq=1.5", ["--overload-control"], 999, 999),
        ("oc=100;oc-validity=0;oc-seq=1.5", ["--overload-control"], 0, 0),
        ("oc=100;oc-validity=60000;oc-seq=1.5", [], 0, 0),
    ],
)
def test_it_withholds_the_share_of_calls_that_the_server_asks_for(parameters, options, least, most):
    result = place(1000, refusing(parameters), *options)
    assert least <= result.withheld <= most
    assert result.withheld + result.refused == 1000
