"""`muster load`, at a few calls."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess

import pytest
from command_line import Site, run
from python_radio import header, response, udp_socket

from rigs import harness

BRIEF = ["--duration", "250ms", "--talk", "100ms", "--pause", "10ms"]


def test_with_no_target_it_calls_a_server_of_its_own(tmp_path):
    done = run(tmp_path, "load", *BRIEF, "--members", 3, "--json", "--report", "report.html")
    figures = json.loads(done.stdout)
    assert "a server of its own on 127.0.0.1:" in done.stderr
    assert [figures[key] for key in ("offered", "completed", "failed")] == [5, 5, 0]
    # Five calls, of two spurts of five packets, to two listeners.
    assert figures["speech_heard"] + figures["speech_lost"] == 100 and figures["speech_heard"] > 50
    delays = figures["milliseconds"]
    assert [delays[key]["count"] for key in ("set_up", "floor_grant", "release")] == [5, 5, 5]
    assert 0 < delays["set_up"]["p50"] <= delays["set_up"]["p99"] <= delays["all_joined"]["max"]
    page = (tmp_path / "report.html").read_text()
    assert page.count("<svg") == 6 and "<script" not in page and "src=" not in page


def test_the_server_counts_what_the_radios_count(tmp_path):
    site = Site(tmp_path, load_groups=5)
    with site.serving():
        figures = site.json("load", "--config", site.config, "--rate", 20, *BRIEF)
        counters = site.json("status")["counters"]
    assert figures["completed"] == counters["calls_answered"] == 5
    assert figures["speech_heard"] <= counters["packets_forwarded"] <= 100 and counters["floor_grants"] == 10


def test_calls_are_placed_whether_or_not_earlier_ones_are_answered(tmp_path):
    site = Site(tmp_path, load_groups=10)
    options = ["--config", site.config, "--rate", "40", "--duration", "250ms", "--spurts", "0"]
    with udp_socket(site.port) as server, site.in_background("load", *options) as load:
        invites = {}
        while len(invites) < 10:
            datagram, radios = server.recvfrom(65535)
            if (request := datagram.decode()).startswith("OPTIONS"):
                server.sendto(response(request, "200 OK", site.port), radios)
            else:
                invites[header(request, "Call-ID")] = request
        for invite in invites.values():
            server.sendto(response(invite, "486 Busy Here", site.port), radios)
        assert load.wait(60) == 1
    assert "10 failed: the INVITE got 486" in load.output() and re.search(r"Most calls at once +10\n", load.output())


@pytest.mark.parametrize("flags", [[], ["--no-throttle"], ["--emergency"]])
def test_only_ordinary_calls_are_throttled_when_the_server_asks(tmp_path, flags):
    site = Site(tmp_path, load_groups=10)
    options = ["--config", site.config, "--rate", "10", "--duration", "1s", "--spurts", "0", *flags]
    offer, reduction = ';oc;oc-algo="loss"', ';oc=100;oc-algo="loss";oc-validity=60000;oc-seq=1.0'
    with udp_socket(site.port) as server, site.in_background("load", *options) as load:
        server.settimeout(0.05)
        invites = {}
        while load.process.poll() is None:
            with contextlib.suppress(TimeoutError):
                datagram, radios = server.recvfrom(65535)
                if (request := datagram.decode()).startswith("OPTIONS"):
                    server.sendto(response(request, "200 OK", site.port), radios)
                elif request.startswith("INVITE"):
                    invites[header(request, "Call-ID")] = request
                    request = request.replace(offer, "").replace(";rport", ";rport" + reduction)
                    server.sendto(response(request, "486 Busy Here", site.port), radios)
    assert (len(invites) == 10) == bool(flags)
    assert re.search(rf"Calls throttled +{10 - len(invites)}\n", load.output())
    for invite in invites.values():
        assert (offer in header(invite, "Via")) == (flags != ["--no-throttle"])
        assert ("<emergency-ind" in invite) == (flags == ["--emergency"])


def test_failures_are_counted_by_cause_and_fail_the_run(tmp_path):
    site = Site(tmp_path, load_groups=2)
    with site.serving():
        # `muster load` reads the edited document, while the server still has the old one.
        group = tmp_path / "groups" / "load" / "group-2.xml"
        group.write_text(group.read_text().replace("group-2", "unknown"))
        done = site.run("load", "--config", site.config, "--rate", 8, "--duration", "250ms", "--spurts", 0, status=1)
    assert "1 failed: the INVITE got 404" in done.stdout and "1 of 2 calls failed" in done.stderr


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_still_reports(tmp_path):
    ours, theirs = pty.openpty()
    command = [harness.muster_binary(), "load", "--duration", "60s", "--rate", "2", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as load:
        os.close(theirs)
        shown = b""
        while not re.search(rb"/120 calls, [2-9] under way", shown):
            shown += os.read(ours, 4096)
        load.send_signal(signal.SIGINT)
        figures = json.loads(load.communicate(timeout=60)[0])
    os.close(ours)
    assert 2 <= figures["offered"] == figures["completed"] < 120


def test_a_run_that_cannot_work_is_refused_with_advice(tmp_path):
    site = Site(tmp_path / "load", load_groups=2)
    assert "--load-groups" in site.run("load", "--config", site.config, "--rate", 100, status=1).stderr
    assert "lower --rate" in site.run("load", "--rate", 50_000, status=1).stderr
    plain = Site(tmp_path / "plain")
    assert "no group can be called" in plain.run("load", "--config", plain.config, status=1).stderr


def test_ordinary_and_emergency_calls_pass_through_the_participating_function():
    environment = os.environ | {"MUSTER_BIN": str(harness.muster_binary())}
    output = subprocess.check_output(
        [harness.ROOT / "tuning" / "emergency-load", "--small"], env=environment, text=True
    )
    assert "Ordinary calls: 45 offered" in output and "Emergency calls: 5 of 5 admitted, 5 completed" in output
