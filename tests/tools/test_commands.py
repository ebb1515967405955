"""init, status, calls, reload, backup, restore, completions and man."""

import csv
import json
import os
import re
import stat
import subprocess
import tomllib

import pytest
from certificates import Authority
from command_line import Site, eventually, run
from softphone import Softphone, tone

from rigs import harness
from rigs.ims_core import DOMAIN, Core

SHEET = b"group,member\nharbour,boat-1\nharbour,boat-2\n"


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path / "site", load_groups=2)


def test_init_writes_a_valid_set_up_with_secrets_of_its_own(tmp_path):
    tokens = set()
    for name in ("one", "two words"):
        assert f"{name}/muster.toml" in run(tmp_path, "init", name, "--domain", "Fire.Example").stdout
        checked = run(tmp_path / name, "check")
        assert "1 group, 3 members, 0 profiles, 3 accounts" in checked.stdout and checked.stderr == ""
        config = tmp_path / name / "muster.toml"
        assert stat.S_IMODE(config.stat().st_mode) == 0o600
        assert "sip:rescue@fire.example" in (tmp_path / name / "groups" / "rescue.xml").read_text()
        tokens.add(tomllib.loads(config.read_text())["admin"]["token"])
    assert len(tokens) == 2


def test_the_users_that_init_writes_can_talk_by_softphone(tool, tmp_path):
    site, hum = Site(tmp_path), tone(tmp_path / "hum.wav", 500)

    def phone(user):
        return Softphone(tool("baresip"), tmp_path, user["name"], DOMAIN, user["password"], site.port, plays=hum)

    users = tomllib.loads(site.config.read_text())["user"]
    with site.serving(), phone(users[0]) as talker, phone(users[1]) as listener:
        talker.wait_until_registered()
        listener.wait_until_registered()
        talker.dial("rescue")
        listener.answer()
        talker.expect("CALL_ESTABLISHED")
        talker.send_dtmf("*")
        listener.wait_until_heard(500)


def test_init_replaces_nothing_and_leaves_nothing_half_done(tmp_path):
    (tmp_path / "groups").mkdir()
    (mine := tmp_path / "groups" / "rescue.xml").write_text("mine")
    assert "groups/rescue.xml exists already" in run(tmp_path, "init", status=1).stderr
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [mine]
    assert mine.read_text() == "mine"


def test_status_and_reload_show_the_server_and_its_faults(site):
    assert "is `muster serve` running?" in site.run("status", status=1).stderr
    with site.serving():
        shown = site.run("status").stdout
        assert "is ready" in shown and "3 groups" in shown and f"udp:127.0.0.1:{site.port}" in shown
        site.run("import", "-", stdin=SHEET)
        assert "4 groups" in site.run("reload").stdout
        (site.folder / "groups" / "broken.xml").write_text("<group>\n<oops")
        assert "broken.xml:2:" in site.run("reload", status=1).stderr
        assert site.json("status")["groups"] == 4


def test_a_token_goes_only_where_the_user_sends_it(site):
    token = tomllib.loads(site.config.read_text())["admin"]["token"]
    with site.serving():
        assert "did not accept the token" in site.run("status", "--url", site.admin, status=1).stderr
        assert site.json("status", "--url", site.admin, MUSTER_TOKEN=token)["state"] == "ready"
        assert site.json("status", "--url", site.admin, "--config", site.config)["state"] == "ready"


def test_https_needs_a_certificate_that_is_trusted(site, tool):
    authority = Authority(tool("openssl"), site.folder, "issuer")
    site.config.write_text(site.config.read_text().replace("[admin]\n", "[admin]\n" + authority.issue("api").toml()))
    with site.serving():
        assert "--ca the issuer" in site.run("status", "--url", f"https://{site.admin}", status=1).stderr
        assert site.json("status", "--ca", authority.certificate)["state"] == "ready"


def test_calls_lists_live_and_ended_calls_and_explains_a_refusal(site):
    with site.serving():
        assert site.run("calls").stdout == "No call is under way.\n\nNo call is on record.\n"
        with site.in_background("load", "--config", site.config, "--duration", "1ms", "--talk", "25s"):
            [live] = eventually(lambda: [call for call in site.json("calls")["live"] if call["talker"]])
            assert re.search(rf"group-1 +radio-1-1 +{live['id']} +normal +3 +radio-1-1", site.run("calls").stdout)
            assert re.search(r"to +radio-1-2 +INVITE", site.run("calls", "--id", live["id"]).stdout)
        core = Core(site.port)
        with core.socket:
            refusal = core.call("dispatch", "nowhere", 0)
        eventually(lambda: len(site.json("calls", "--ended")["ended"]) == 2)

        [failed] = site.json("calls", "--failed")["ended"]
        assert (failed["status"], failed["outcome"]) == (refusal, "refused")
        assert failed["explanation"] in site.run("calls", "--id", failed["id"]).stdout
        assert [call["id"] for call in site.json("calls", "RADIO-1-3")["ended"]] == [live["id"]]
        assert "The first 1 call on record" in site.run("calls", "--limit", 1).stdout
        assert len(site.json("calls", "--since", "1h")["ended"]) == 2
        assert site.json("calls", "--since", "2999-01-01") == {"live": [], "ended": []}
        rows = csv.DictReader(site.run("calls", "--csv").stdout.splitlines())
        assert {row["id"] for row in rows} == {live["id"], failed["id"]}
        assert "no record of such a call" in site.run("calls", "--id", "../status", status=1).stderr


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
def test_a_backup_restores_into_an_empty_store_only(site, tmp_path, is_running):
    backup, other = tmp_path / "backup", Site(tmp_path / "other")
    with site.serving() as server:
        site.run("import", "--api", "-", stdin=SHEET)
        if not is_running:
            server.stop()
        assert "1 record." in site.run("backup", backup).stdout
        assert "exists already" in site.run("backup", backup, status=1).stderr
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    (damaged := tmp_path / "damaged").write_bytes(backup.read_bytes().replace(b"boat-2", b"boat-3"))
    with other.serving() as server:
        if not is_running:
            server.stop()
        assert "checksum is wrong" in other.run("restore", damaged, status=1).stderr
        assert other.run("restore", backup).stdout == "Restored 1 record.\n"
        assert "empty" in other.run("restore", backup, status=1).stderr
    with other.serving():
        assert other.json("status")["groups"] == 2


def test_a_failed_backup_leaves_no_file(site):
    assert "there is no store" in site.run("backup", "backup", status=1).stderr
    assert not (site.folder / "backup").exists()


def test_bash_completes_commands_and_options(tmp_path):
    script = run(tmp_path, "completions", "bash").stdout
    for words, expected in (("muster sta", "status"), ("muster calls --fa", "--failed")):
        *before, last = words.split()
        ask = f'COMP_WORDS=({words}); COMP_CWORD={len(before)}; _muster muster {last} {before[-1]}; echo "$COMPREPLY"'
        assert subprocess.check_output(["bash"], input=script + ask, text=True).strip() == expected


def test_every_command_has_a_man_page_and_is_in_the_manual(tmp_path):
    commands = set(re.findall(r"(?m)^  ([a-z]+)  ", run(tmp_path, "--help").stdout)) - {"help"}
    run(tmp_path, "man", "pages")
    pages = {page.stem for page in (tmp_path / "pages").iterdir()}
    assert pages == {"muster", *(f"muster-{command}" for command in commands)}
    assert ".TH muster 1" in run(tmp_path, "man").stdout
    manual = (harness.ROOT / "docs" / "commands.md").read_text()
    assert [command for command in commands if f"`muster {command}" not in manual] == []


def test_the_trial_cluster_starts_carries_calls_and_stops(tool, tmp_path):
    command = [harness.muster_binary(), "cluster", "--port", str(harness.free_port(9)), "--etcd", tool("etcd")]
    node = ["--config", "muster-cluster/a.toml"]

    def slots():
        view = json.loads(run(tmp_path, "status", *node, "--json").stdout)["cluster"]
        return [member["slots"] for member in view["members"] if member["state"] == "up" and member["linked"]]

    with harness.Child(command, tmp_path / "output") as cluster:
        eventually(lambda: "Ctrl-C" in cluster.output() or cluster.process.poll() is not None)
        processes = re.findall(r"(?m)^(?:node .|etcd) +(\d+)", cluster.output())
        assert len(processes) == 4, cluster.output()
        assert "running already" in run(tmp_path, *command[1:], status=1).stderr
        eventually(lambda: len(shares := slots()) == 3 and sum(shares) == 4096 and min(shares) > 1200)
        run(tmp_path, "load", *node, "--duration", "500ms", "--talk", "40ms", "--pause", "10ms")
        shown = run(tmp_path, "status", *node).stdout
        assert "10 answered" in shown and re.findall(r"(?m)^(.) +up +1", shown) == ["a", "b", "c"]
        cluster.process.terminate()
        assert cluster.wait(60) == 0
    assert [pid for pid in processes if os.path.exists(f"/proc/{pid}")] == []
