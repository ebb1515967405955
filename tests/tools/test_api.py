"""The HTTP API of a real server. The client checks each answer against the OpenAPI document."""

import csv
import http.client
import io
import json
import re
import socket
import struct
import subprocess
import time

import openapi_spec_validator
import pytest
import wireshark
from admin_rig import CREW, OPENAPI, READ_TOKEN, TOKEN, TOKENS, Api, Site, eventually, path, site_fixture  # noqa: F401
from python_radio import udp_socket
from sip_sockets import request

from rigs import harness
from rigs.ims_core import group_document
from rigs.mcptt_site import uri

FIRE = path("groups", uri("fire"))


def test_the_description_is_sound_and_has_every_route(site):
    openapi_spec_validator.validate(site.start().api.get("openapi.json"))
    routes = re.findall(r'\.route\(\s*"(.*?)"', (harness.ROOT / "src/admin/http/mod.rs").read_text())
    assert {*routes, "/api/v1/openapi.json"} == set(OPENAPI["paths"])


def test_every_operation_asks_for_the_token_that_it_needs(site):
    site.start()
    for template, operations in OPENAPI["paths"].items():
        for method, operation in operations.items():
            route = re.sub(r"\{\w+\}", "sip:nobody@mcptt.example.org", template)
            given = [Api(site.http_port, token).send(method.upper(), route) for token in ("", "wrong", READ_TOKEN)]
            none, wrong, reader = (answer.status for answer in given)
            if operation.get("security") == []:
                assert (none, wrong, reader) == (200, 200, 200), route
                continue
            is_writing = method != "get" or "token for writing" in operation.get("description", "")
            assert (none, wrong) == (401, 401), route
            assert reader == 403 if is_writing else reader in (200, 404), route
            writer = site.api.send(method.upper(), route)
            assert writer.status in (200, 400, 404) and b"no such route" not in writer.body, route
    assert TOKEN not in site.server.output()


def test_with_no_token_only_this_machines_own_pages_get_in(site):
    api = Api(site.start(admin="").http_port, token=None)
    assert api.get("status")["may_write"]
    for headers in ({"Host": "rebound.example"}, {"Origin": "http://other.example"}, {"Sec-Fetch-Site": "cross-site"}):
        assert api.send("POST", path("reload"), headers=headers).status == 403


def test_a_listener_beyond_loopback_needs_a_token(tmp_path):
    (tmp_path / "muster.toml").write_text('[admin]\nlisten = "0.0.0.0:8080"\n')
    result = subprocess.run(
        [harness.muster_binary(), "check", "--config", tmp_path / "muster.toml"], capture_output=True
    )
    assert result.returncode == 1 and b"beyond loopback, so it needs admin.token" in result.stderr + result.stdout


def test_an_edit_needs_the_current_etag_wins_over_the_file_and_outlives_a_kill(site):
    filed = site.start().api.send("GET", FIRE)
    assert (filed.headers["Muster-Source"], filed.body) == ("file", (site.folder / "groups/fire.xml").read_bytes())
    assert site.api.send("GET", FIRE, headers={"If-None-Match": filed.headers["ETag"]}).status == 304
    site.radios.call("medic", expected=403)
    edited, condition = group_document("fire", ["medic", "engine"]), {"If-Match": filed.headers["ETag"]}
    assert site.api.send("PUT", FIRE, edited, {"If-None-Match": "*"}).status == 412
    assert site.api.send("PUT", FIRE, edited, condition).status == 200
    assert site.api.send("PUT", FIRE, group_document("fire", CREW), condition).status == 412
    assert site.api.send("DELETE", FIRE, headers=condition).status == 412
    site.server.process.kill()
    site.server.wait(30)

    site.start().send_sighup()
    stored = site.api.send("GET", FIRE)
    assert (stored.headers["Muster-Source"], stored.body.decode()) == ("api", edited)
    site.radios.call("medic")
    assert site.api.send("DELETE", FIRE).status == 204
    assert site.api.send("GET", FIRE).body == filed.body
    assert "can be removed only there" in site.api.send("DELETE", FIRE).json()["error"]
    audit = [(change["by"], change["action"].split()[0], change["status"]) for change in site.api.all("audit", limit=2)]
    edits = [("PUT", 412), ("PUT", 200), ("PUT", 412), ("DELETE", 412)]
    later = [("SIGHUP", "reload", 200), ("token", "DELETE", 204), ("token", "DELETE", 409)]
    assert audit[::-1] == [("token", *edit) for edit in edits] + later


def test_bad_input_changes_nothing_and_names_the_cause(site):
    before, good = site.start().api.send("GET", FIRE).body, group_document("fire", ["medic"])
    for method, route, body, query, cause in [
        ("PUT", FIRE, good[:-9], {}, "line 1"),
        ("PUT", FIRE, b"\xff\xfe\xfd", {}, "line 1"),
        ("PUT", FIRE, group_document("fire", ["medic", "medic"]), {}, "listed already"),
        ("PUT", FIRE, group_document("flood", CREW), {}, "the document is for sip:flood@"),
        ("PUT", path("groups", "fire"), good, {}, "is not a sip:"),
        ("POST", path("groups"), {"documents": [good, "<group/>"]}, {}, "document 2"),
        ("POST", path("groups"), {"documents": [good, good]}, {}, "named twice"),
        ("POST", path("groups"), "{", {}, "JSON"),
        ("POST", path("restore"), "nonsense", {}, "backup"),
        ("PUT", path("trace"), {"subjects": []}, {}, "from 1 to 16"),
        ("GET", path("groups"), None, {"limit": 1001}, "from 1 to 1000"),
        ("GET", path("calls"), None, {"cursor": "zz"}, "cursor"),
        ("GET", path("calls"), None, {"since": "yesterday"}, "since"),
    ]:
        answer = site.api.send(method, route, body, **query)
        assert answer.status == 400 and cause in answer.json()["error"], answer
    assert site.api.send("PUT", FIRE, headers={"Content-Length": str(33 << 20)}).status == 413
    assert site.api.send("GET", FIRE).body == before


def temporary(name, constituents):
    ids = "".join(f"<constituent-MCPTT-group-ID>{uri(one)}</constituent-MCPTT-group-ID>" for one in constituents)
    inner = f"<constituent-MCPTT-group-IDs>{ids}</constituent-MCPTT-group-IDs>"
    element = f'<on-network-temporary xmlns="urn:3gpp:ns:mcpttGroupInfo:1.0">{inner}</on-network-temporary>'
    return group_document(name, []).replace("</list>", f"</list>{element}")


def test_groups_are_paged_searched_and_regrouped(site):
    names = [f"patrol-{number:02}" for number in range(25)]
    documents = [group_document(name, [f"{name}-car", "chief"]) for name in names]
    assert site.start().api.send("POST", path("groups"), {"documents": documents}).json()["created"] == 25
    assert [group["id"] for group in site.api.all("groups", limit=7)] == [uri(name) for name in ["fire", *names]]
    assert [group["id"] for group in site.api.all("groups", q="07-CAR")] == [uri("patrol-07")]
    assert site.api.send("PUT", path("groups", uri("storm")), temporary("storm", ["fire", "flood"])).status == 201
    cycle = site.api.send("PUT", path("groups", uri("flood")), temporary("flood", ["storm"]))
    assert cycle.status == 409 and "cycle" in cycle.json()["error"]
    [storm] = site.api.all("groups", temporary="true")
    assert storm["constituents"] == [uri("fire"), uri("flood")]


def test_a_profile_takes_effect_at_once(site):
    profile = (
        f'<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" XUI-URI="{uri("engine")}">'
        "<Status>false</Status></mcptt-user-profile>"
    )
    route = path("profiles", uri("engine"))
    assert site.start().api.send("PUT", route, profile).status == 201
    assert site.api.all("profiles") == [{"id": uri("engine"), "disabled": True, "source": "api"}]
    site.radios.call(expected=403)
    assert site.api.send("DELETE", route).status == 204
    site.radios.call()


def test_affiliations_decide_a_call_and_go_into_a_backup(site, tmp_path):
    config = site.configuration().replace("all-members", "explicit")
    site.enter_context(harness.muster(site.folder, config))
    site.radios.call(expected=403)
    for user, status in [*((user, 204) for user in CREW), ("medic", 409)]:
        assert site.api.send("PUT", path("groups", uri("fire"), "affiliations", uri(user))).status == status
    site.radios.call()
    for status in (204, 404):
        assert site.api.send("DELETE", path("groups", uri("fire"), "affiliations", uri("ladder"))).status == status
    backup = site.api.send("GET", path("backup")).body
    assert site.api.send("POST", path("restore"), backup).status == 409

    (tmp_path / "other").mkdir()
    with Site(tmp_path / "other") as other:
        other.enter_context(harness.muster(other.folder, other.configuration().replace("all-members", "explicit")))
        assert other.api.send("POST", path("restore"), backup).json() == {"records": 2}
        affiliated = other.api.all("groups", uri("fire"), "affiliations")
        assert [one["user"] for one in affiliated] == [uri("dispatch"), uri("engine")]


def test_sessions_are_listed_by_urgency_and_obey_the_operator(site):
    for number in range(4):
        site.group(f"patrol-{number}", [f"car-{number}", "chief"])
    site.start(mcptt='tng2 = "10m"').radios.call(indication="emergency", talks=True)
    for number in range(4):
        site.radios.call(f"car-{number}", f"patrol-{number}")
    sessions = site.api.all("sessions", limit=2)
    assert [session["group"] for session in sessions] == [uri("fire"), *(uri(f"patrol-{n}") for n in (3, 2, 1, 0))]
    fire = sessions[0]
    assert (fire["urgency"], fire["talker"], fire["participant_count"]) == ("emergency", uri("engine"), 3)
    assert site.api.all("sessions", q="LADDER") == [fire]
    [emergency] = site.api.all("emergencies")
    assert (emergency["raised_by"], emergency["session"]) == (uri("engine"), fire["id"])
    assert emergency["tng2"] == fire["tng2"] > site.api.get("status")["time"]

    for route in (["emergencies", uri("fire")], ["sessions", fire["id"], "participants", uri("ladder")]):
        assert [site.api.send("DELETE", path(*route)).status for _ in range(2)] == [204, 404]
    detail = site.api.get("sessions", fire["id"])
    assert detail["session"]["urgency"] == "normal"
    assert {one["user"] for one in detail["participants"]} == {uri("engine"), uri("dispatch")}
    assert [site.api.send("DELETE", path("sessions", fire["id"])).status for _ in range(2)] == [204, 404]
    eventually(lambda: site.radios.requests.count("BYE") == 3)
    assert site.records(1)[0]["explanation"].endswith("the operator ended it")


def test_every_call_and_refusal_has_a_record_in_the_api_the_files_and_the_export(site):
    formula = site.group("flood", ["engine", "medic", "chief"], required=["medic"], tng1=0.2)
    formula.write_text(
        formula.read_text().replace(
            "<gi:on-network-required/>", '<gi:on-network-required/><display-name>=1+1,"&#10;x</display-name>'
        )
    )
    site.start(more="[records]\nfile_size = 4096\nfiles = 100").radios.answers["medic"] = 180
    for count in range(1, 7):
        site.radios.hang_up(site.radios.call())
        site.records(count)
    site.radios.call("outsider", expected=403)
    site.radios.call(group="flood", expected=480)
    calls = site.records(8)
    assert [call["outcome"] for call in calls] == ["abandoned", "refused", *["completed"] * 6]
    assert re.fullmatch(r'abandoned: =1\+1,"\sx, a required member, did not answer in .*', calls[0]["explanation"])
    assert site.api.all("calls", limit=3) == calls
    assert site.api.all("calls", failed="true") == calls[:2]
    assert site.api.all("calls", q="Outsider") == [site.api.get("calls", calls[1]["id"])] == calls[1:2]
    assert site.api.all("calls", since=calls[1]["ended"], until=calls[0]["ended"]) == calls[1:2]

    files = sorted((site.folder / "state/records").glob("calls-*.jsonl"))
    assert len(files) > 1
    assert [json.loads(line) for file in files for line in file.read_text().splitlines()] == calls[::-1]
    rows = list(csv.DictReader(io.StringIO(site.api.send("GET", path("calls.csv")).body.decode(), newline="")))
    assert [(row["id"], row["explanation"]) for row in rows] == [(call["id"], call["explanation"]) for call in calls]
    site.server.stop()
    assert all(re.match(r"\d{4}-", line) for line in site.server.output().splitlines())
    assert site.start().api.all("calls") == calls


@pytest.mark.parametrize(("key", "kinds"), [("", []), ("proxied = true", ["proxied"])])
def test_proxied_calls_are_recorded_on_request(site, key, kinds):
    site.start(more=f"[records]\n{key}")
    with udp_socket() as phone:
        invite = request("sip:bob@far.example", "INVITE", "UDP", "Contact: <sip:alice@127.0.0.1:9>\r\n")
        phone.sendto(invite.replace(b"Max-Forwards: 70", b"Max-Forwards: 0"), site.radios.server)
        assert phone.recv(1 << 16).startswith(b"SIP/2.0 483")
    site.radios.call("outsider", expected=403)
    assert [call["kind"] for call in site.records(1 + len(kinds))] == [None, *kinds]


def chunks_of(datagram):
    assert struct.unpack("!4sH", datagram[:6]) == (b"HEP3", len(datagram))
    chunks, rest = {}, datagram[6:]
    while rest:
        _, kind, length = struct.unpack("!HHH", rest[:6])
        chunks[kind], rest = rest[6:length], rest[length:]
    return chunks


def test_a_trace_has_one_groups_messages_in_pcap_and_hep(site, tool):
    tool("tshark")
    collector = site.enter_context(udp_socket())
    site.group("flood", ["medic", "chief"])
    site.start(admin=f'{TOKENS}\nhep = "127.0.0.1:{collector.getsockname()[1]}"\nhep_id = 7')
    assert site.api.send("PUT", path("trace"), {"subjects": [uri("fire")]}).json()["hep"]
    site.radios.call("medic", "flood")
    site.radios.hang_up(site.radios.call(talks=True))
    site.records(1)
    assert site.api.send("DELETE", path("trace")).json()["until"] is None

    capture = site.folder / "trace.pcap"
    capture.write_bytes(site.api.send("GET", path("trace.pcap")).body)
    fields = {"method": "sip.Method", "call": "sip.Call-ID", "floor": "rtcp.app.name"}
    options = ["-d", f"udp.port=={site.port},sip", "-d", f"udp.port=={site.radios.floor.getsockname()[1]},rtcp"]
    packets = wireshark.decode(capture, fields, *options)
    for method in ("INVITE", "ACK", "BYE"):
        assert len({packet["call"] for packet in packets if packet.get("method") == method}) == 3
    assert {"floor": "MCPT"} in packets and b"flood" not in capture.read_bytes()

    first = chunks_of(collector.recv(1 << 16))
    assert first[15].startswith(b"INVITE sip:controlling@") and first[15] in capture.read_bytes()
    assert (first[3], first[4]) == (socket.inet_aton(harness.LOOPBACK),) * 2
    assert [int.from_bytes(first[kind]) for kind in (7, 8, 11, 12)] == [site.radios.port, site.port, 1, 7]
    assert abs(int.from_bytes(first[9]) - time.time()) < 120


def test_a_client_that_stalls_holds_up_no_other(site):
    site.start()
    for _ in range(20):
        stalled = http.client.HTTPConnection(harness.LOOPBACK, site.http_port)
        site.callback(stalled.close)
        stalled.request("PUT", FIRE, headers={"Authorization": f"Bearer {TOKEN}", "Content-Length": "9"})
    site.radios.call()
    assert site.api.get("status")["gauges"]["sessions"] == 1
