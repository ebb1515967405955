"""Reloading, stopping, the log, systemd's protocol and the metrics, on a real server."""

import json
import os
import re
import signal
import socket
import ssl
import subprocess

import pytest
from admin_rig import TIMEOUT, TOKEN, TOKENS, Api, eventually, path, site_fixture  # noqa: F401
from certificates import Authority

from rigs import harness
from rigs import mcptt_load as load
from rigs.mcptt_site import configuration

MONITORING = harness.ROOT / "monitoring"


def test_twenty_reloads_under_load_lose_no_call(tool, tmp_path):
    """The calls go on until the last reload is done. MUSTER_RATE gives how many start each second."""
    tool("sipp")
    rate, seconds = int(os.environ.get("MUSTER_RATE", 50)), 120
    calls, callers = rate * seconds, load.write_groups(tmp_path, "group", 5 * rate)
    port, members_port, api = harness.free_port(), harness.free_port(), Api(harness.free_port())
    config = configuration(port, {"group": members_port}, shards=2, mcptt=load.ENDS_WITH_CALLER)
    config += f'[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n[admin]\nlisten = "127.0.0.1:{api.port}"\n{TOKENS}\n'
    with (
        harness.muster(tmp_path, config) as server,
        load.answer("member-load", tmp_path / "members", members_port, calls, seconds) as members,
        load.place("caller-load", tmp_path / "callers", port, callers, calls, seconds) as caller,
    ):
        for done in range(1, 21):
            before = api.metrics()["muster_calls_started_total"]
            eventually(lambda before=before: api.metrics()["muster_calls_started_total"] > before + rate / 20)
            load.write_groups(tmp_path, f"added-{done}", 1)
            if done % 2:
                server.process.send_signal(signal.SIGHUP)
            else:
                assert api.send("POST", path("reload")).status == 200
            eventually(lambda done=done: server.output().count(" reloaded: ") == done)
        # SIPp then starts no more calls, and finishes those that it has.
        for sipp in (caller, members):
            sipp.process.send_signal(signal.SIGUSR1)
            assert sipp.wait(TIMEOUT) == 0, sipp.error_report()
        placed, figures = sum(caller.placed_by_second()), api.metrics()
        print(f"{placed} calls")
        assert (caller.successes(), members.successes()) == (placed, placed * load.INVITED)
        assert (figures["muster_calls_answered_total"], figures["muster_groups"]) == (placed, len(callers) + 20)


def test_a_reload_takes_all_or_nothing_and_leaves_calls_alone(site):
    call = site.start().radios.call()
    site.group("flood", ["medic", "chief"])
    (site.folder / "groups/broken.xml").write_text("<group>\n<list-service")
    site.rewrite(admin='token = "another"')
    refused = site.api.send("POST", path("reload"))
    assert refused.status == 400 and "broken.xml:2" in refused.json()["error"]
    (site.folder / "groups/broken.xml").unlink()
    for more, cause in [("[records]\nfiles = 3", "needs a restart"), ("[log]\nlevel\u00a0= 'warn'", "no-break space")]:
        site.rewrite(more=more)
        assert cause in site.api.send("POST", path("reload")).json()["error"]
    assert (site.api.metrics()["muster_reload_failed"], site.api.get("status")["groups"]) == (1, 1)

    (site.folder / "groups/fire.xml").unlink()
    site.rewrite(admin='token = "another"')
    site.send_sighup()
    assert site.api.send("GET", path("status")).status == 401
    site.api.token = "another"
    assert site.api.metrics()["muster_reload_failed"] == 0
    assert site.api.get("sessions")["items"][0]["participant_count"] == 3
    site.radios.call("medic", "flood")
    site.radios.hang_up(call)
    assert site.records(1)[0]["explanation"].endswith("the caller left")


def test_a_reload_changes_the_certificates_of_https_and_sip(site, tool):
    old, new = (Authority(tool("openssl"), site.folder, name) for name in ("old", "new"))
    identity, renewed, sip_port = old.issue("muster"), new.issue("muster"), harness.free_port()
    config = site.configuration(admin=f"{TOKENS}\n{identity.toml()}", more=f"[tls]\n{identity.toml()}")
    config = config.replace("listen = [", f'listen = ["tls:127.0.0.1:{sip_port}", ', 1)
    site.server = site.enter_context(harness.muster(site.folder, config))

    def is_vouched_for_by(authority):
        with socket.create_connection((harness.LOOPBACK, sip_port), TIMEOUT) as plain:
            authority.client_context().wrap_socket(plain, server_hostname=harness.LOOPBACK).close()
        return Api(site.http_port, TOKEN, authority.client_context()).get("status")["state"] == "ready"

    identity.certificate.write_bytes(renewed.certificate.read_bytes())
    site.send_sighup()
    assert "not reloaded" in site.server.output() and is_vouched_for_by(old)
    identity.key.write_bytes(renewed.key.read_bytes())
    site.send_sighup()
    assert is_vouched_for_by(new)
    with pytest.raises(ssl.SSLCertVerificationError):
        is_vouched_for_by(old)


def test_sigterm_refuses_new_calls_and_waits_for_the_old(site):
    site.group("flood", ["medic", "chief"])
    call = site.start(sip='drain_timeout = "5m"').radios.call()
    site.server.process.send_signal(signal.SIGTERM)
    eventually(lambda: site.api.send("GET", "/readyz").status == 503)
    assert (site.api.send("GET", "/healthz").status, site.api.get("status")["state"]) == (200, "draining")
    site.radios.call("medic", "flood", expected=500)
    assert site.radios.requests == []
    site.radios.hang_up(call)
    assert site.server.wait(TIMEOUT) == 0
    assert [call["outcome"] for call in site.start().api.all("calls")] == ["completed", "refused"]


def test_sigusr2_stops_the_server_and_not_its_calls(site):
    call = site.start().radios.call()
    [before] = site.api.all("sessions")
    site.server.process.send_signal(signal.SIGUSR2)
    assert site.server.wait(TIMEOUT) == 0
    [after] = site.start().api.all("sessions")
    assert (after["id"], after["participant_count"], site.radios.requests) == (before["id"], 3, [])
    site.radios.hang_up(call)
    assert [record["outcome"] for record in site.records(1)] == ["completed"]


def test_systemd_hears_of_readiness_life_reloads_and_the_end(site):
    systemd = site.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(str(site.folder / "notify"))
    systemd.settimeout(TIMEOUT)
    (site.folder / "muster.toml").write_text(site.configuration())
    script = 'WATCHDOG_PID=$$ WATCHDOG_USEC=300000 NOTIFY_SOCKET="$PWD/notify" exec "$0" serve --config muster.toml'
    server = site.enter_context(harness.Child(["sh", "-c", script, harness.muster_binary()], site.folder / "log"))

    def hears(word):
        while word not in (message := systemd.recv(4096).decode()):
            pass
        return message

    assert "1 group" in hears("READY=1")
    site.radios.hang_up(site.radios.call())
    hears("WATCHDOG=1")
    server.process.send_signal(signal.SIGHUP)
    assert "MONOTONIC_USEC=" in hears("RELOADING=1")
    hears("READY=1")
    server.process.send_signal(signal.SIGTERM)
    hears("STOPPING=1")


def test_the_log_is_json_and_a_flood_is_cut_short(site):
    site.start(more='[log]\nformat = "json"')
    for _ in range(14):
        for call in [site.radios.dial("outsider", "fire") for _ in range(50)]:
            assert site.radios.outcome(call) == 403
    eventually(lambda: site.api.metrics()["muster_log_lines_suppressed_total"] > 0)
    site.server.stop()
    lines = [json.loads(line) for line in site.server.output().splitlines()]
    refusals = [line for line in lines if line["message"].startswith("call refused")]
    assert 300 <= len(refusals) < 700
    assert (refusals[0]["level"], refusals[0]["caller"]) == ("INFO", "sip:outsider@mcptt.example.org")
    assert sum(len(file.read_text().splitlines()) for file in site.folder.glob("state/records/calls-*")) == 700


def test_promtool_accepts_the_metrics_and_the_rules(site, tool):
    site.start().radios.call(indication="emergency")
    eventually(lambda: site.api.metrics()["muster_call_setup_seconds_count"] == 1)
    text, figures = site.api.send("GET", "/metrics").body.decode(), site.api.metrics()
    assert [figures[f"muster_{name}"] for name in ("sessions", "legs", "groups_in_emergency")] == [1, 3, 1]
    assert "muster_transactions" in figures
    assert set(re.findall(r'(\w+)="', text)) == {"le", "shard", "version"}

    panels = json.loads((MONITORING / "grafana.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", [])]
    rules = [
        {"record": f"panel:q{n}", "expr": query.replace("$__rate_interval", "1m")} for n, query in enumerate(queries)
    ]
    (site.folder / "panels.json").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    for arguments in (
        ["check", "metrics"],
        ["check", "rules", "--lint-fatal", MONITORING / "alerts.yml", site.folder / "panels.json"],
        ["test", "rules", MONITORING / "alerts-test.yml"],
    ):
        result = subprocess.run([tool("promtool"), *arguments], input=text, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr

    # Only a cluster node exports the cluster_* metrics, so their names are read from the source.
    source = (harness.ROOT / "src/admin/metrics.rs").read_text()
    known = {name.partition("{")[0] for name in figures} | {
        f"muster_{n}" for n in re.findall(r'"(cluster_\w+)', source)
    }
    assert set(re.findall(r"muster_\w+", " ".join(queries) + (MONITORING / "alerts.yml").read_text())) <= known
