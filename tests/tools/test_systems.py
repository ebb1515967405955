"""Calls across systems: between Musters, and with SIPp as a foreign partner and as a radio gateway."""

import time

import pytest
from python_radio import GRANTED, IDLE, RELEASE, REQUEST, TAKEN, TIMEOUT, header
from systems_stage import KEY, TALKGROUP, UNKEY, Gateway, Incident, group

from rigs import harness


@pytest.fixture
def incident(tmp_path):
    with Incident(tmp_path) as incident:
        yield incident


def frames(first):
    """Half a second of loud G.711, with no two frames alike."""
    return [bytes([first + index]) * 160 for index in range(25)]


def address(system):
    return f"{system.host}:{system.port}"


def test_three_musters_hold_one_call(incident):
    ours, police, iwf = incident.ours, incident.police, incident.interworking
    engine, officer = incident.client(ours, "engine"), incident.client(police, "officer")
    gateway = incident.enter_context(Gateway(incident.gateway, iwf))
    fire, patrol, radios = ours.uri("fire"), police.uri("patrol"), iwf.uri("radios")
    our_groups = [group(ours.uri("incident"), parts=[fire, patrol, radios], minimum=2), group(fire, [engine.id])]
    to_radios = [ours.route(shared=[radios]), incident.gateway.gateway_route("events")]
    servers = [
        incident.serve(ours, our_groups, [engine], [police.route(), iwf.route()]),
        incident.serve(police, [group(patrol, required=[officer.id])], [officer], [ours.route(shared=[patrol])]),
        incident.serve(iwf, [group(radios, [TALKGROUP])], [], to_radios),
    ]
    engine.call(ours.uri("incident"))
    assert ours.uri("incident") in officer.accept()
    assert gateway.accept().startswith(f"INVITE {TALKGROUP} ")
    assert "Warning" not in engine.connected()
    for client in (engine, officer):
        client.gets(IDLE)

    for talker, listener, words in [(engine, officer, frames(0)), (officer, engine, frames(30))]:
        talker.send(REQUEST)
        talker.gets(GRANTED)
        assert talker.id.encode() in listener.gets(TAKEN)
        gateway.expect_event(KEY)
        talker.say(words)
        assert listener.payloads(len(words)) == gateway.payloads(len(words)) == words
        talker.send(RELEASE)
        gateway.expect_event(UNKEY)
        for client in (engine, officer):
            client.gets(IDLE)

    gateway.press(KEY)
    for client in (engine, officer):
        client.gets(TAKEN)
    # The grant may reach the interworking function after the others have heard of it.
    deadline = time.monotonic() + TIMEOUT
    while not engine.has_more_speech():
        assert time.monotonic() < deadline
        gateway.say([b"\xff" * 160])
        time.sleep(0.02)
    gateway.say(frames(60))
    for client in (engine, officer):
        while (heard := client.payloads(1)) == [b"\xff" * 160]:
            pass
        assert heard + client.payloads(24) == frames(60)
    gateway.press(UNKEY)
    engine.gets(IDLE)

    officer.declare_emergency()
    raised = engine.accept()
    assert "<mcpttBoolean>true</mcpttBoolean></emergency-ind>" in raised and officer.id in raised
    assert header(gateway.accept(), "Priority") == "emergency"
    assert not any(client.has_more_speech() for client in (engine, officer, gateway))
    for server in servers:
        server.stop()
        assert sum(shard.get("emergencies", 0) for shard in harness.shard_counters(server)) == 1


def serve_temporary_group(incident, trust):
    ours, police = incident.ours, incident.police
    engine = incident.client(ours, "engine")
    temporary = group(ours.uri("incident"), [engine.id], parts=[police.uri("patrol")])
    return engine, incident.serve(ours, [temporary], [engine], [police.route(trust)])


def test_sipp_as_a_partner_that_keeps_its_list(tool, incident):
    tool("sipp")
    engine, server = serve_temporary_group(incident, "partner")
    partner = incident.sipp("partner-keeps-list", incident.police, "-d", "100")
    partner.wait_until_listening()
    engine.call(incident.ours.uri("incident"))
    assert "Warning" not in engine.connected()
    assert incident.police.uri("officer").encode() in engine.gets(TAKEN)
    partner.logged("merged")
    server.stop()
    partner.passes()


def test_sipp_as_a_partner_that_gives_its_list(tool, incident):
    tool("sipp")
    engine, server = serve_temporary_group(incident, "trusted-partner")
    partner = incident.sipp("partner-gives-list", incident.police, calls=3)
    partner.wait_until_listening()
    engine.call(incident.ours.uri("incident"))
    assert "Warning" not in engine.connected()
    assert [partner.logged(user) for user in ("officer", "sergeant")] == ["joined"] * 2
    server.stop()
    assert (partner.wait(TIMEOUT), partner.successes()) == (0, 3), partner.error_report()


@pytest.mark.parametrize(
    ("trust", "scenario"), [("partner", "partner-controls"), ("trusted-partner", "partner-takes-list")]
)
def test_sipp_as_the_controlling_function(tool, incident, trust, scenario):
    tool("sipp")
    ours, fire = incident.ours, incident.ours.uri("fire")
    clients = engine, dispatch = [incident.client(ours, name) for name in ("engine", "dispatch")]
    document = group(fire, [engine.id], required=[dispatch.id])
    incident.serve(ours, [document], clients, [incident.police.route(trust, shared=[fire])])
    partner = incident.sipp(scenario, incident.police, address(ours))
    for client in clients if trust == "partner" else []:
        assert incident.police.uri("task-force") in client.accept()
    partner.passes()


def serve_radios(incident):
    (incident.folder / "speech.ul").write_bytes(b"".join(frames(0)))
    ours, engine = incident.ours, incident.client(incident.ours, "engine")
    document = group(ours.uri("fire"), [engine.id, TALKGROUP])
    return engine, incident.serve(ours, [document], [engine], [incident.gateway.gateway_route("voice")])


def expect_the_radios(engine):
    assert TALKGROUP.encode() in engine.gets(TAKEN)
    assert engine.payloads(25) == frames(0)


def test_sipp_as_a_gateway_that_is_called(tool, incident):
    tool("sipp")
    engine, server = serve_radios(incident)
    gateway = incident.sipp("gateway", incident.gateway)
    gateway.wait_until_listening()
    engine.call(incident.ours.uri("fire"))
    engine.connected()
    expect_the_radios(engine)
    engine.declare_emergency()
    gateway.logged("emergency")
    server.stop()
    gateway.passes()


def test_sipp_as_a_gateway_that_calls(tool, incident):
    tool("sipp")
    engine, server = serve_radios(incident)
    gateway = incident.sipp("gateway-calls", incident.gateway, address(incident.ours))
    assert header(engine.accept(), "Resource-Priority") == "mcpttp.15"
    expect_the_radios(engine)
    server.stop()
    gateway.passes()
