"""Prearranged group calls and TNG1 (TS 24.379 6.3.3.3), played by SIPp. The scenarios check each message."""

import socket

import pytest
from group_stage import GROUP, Stage

from rigs import harness
from rigs.mcptt_site import uri

THREE = ["engine", "dispatch", "ladder"]
ENDS_WITH_CALLER = "release_when_caller_leaves = true"


def play_all_answer(stage):
    stage.serve(THREE, ENDS_WITH_CALLER, required=["dispatch", "ladder"])
    members = {
        "dispatch": stage.member("dispatch", "member", "-d", "500"),
        "ladder": stage.member("ladder", "member"),
    }
    caller = stage.caller("engine", "caller")
    stage.all_pass()
    assert caller.seconds_waited() > 0.45
    for user, member in members.items():
        assert member.logged("user") == uri(user)
        assert member.logged("caller") == member.logged("referrer") == uri("engine")
        assert member.logged("group") == uri(GROUP)
        assert member.logged("session") == caller.logged("session")
    assert stage.counted("tng1_expiries") == 0


def test_the_caller_is_answered_once_all_required_members_have(stage):
    play_all_answer(stage)


def test_a_call_with_a_port_for_each_shard(tool, tmp_path):
    tool("sipp")
    first = harness.free_port(2)
    with Stage(tmp_path, shards=2, sip=f"first_shard_port = {first}") as stage:
        play_all_answer(stage)
        session = stage.sipp_calls[-1].logged("session")
        assert f":{first}" in session or f":{first + 1}" in session


def test_a_call_over_tcp(tool, tmp_path):
    tool("sipp")
    with Stage(tmp_path, shards=2, transport="tcp") as stage:
        play_all_answer(stage)


def test_a_call_over_ipv6(tool, tmp_path):
    tool("sipp")
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        pytest.skip("there is no IPv6 loopback")
    with Stage(tmp_path, shards=2, host="::1") as stage:
        play_all_answer(stage)


# Under "abandon", the BYE to ladder and the CANCEL to dispatch are the server's own doing.
POLICIES = pytest.mark.parametrize(
    ("policy", "scenario"), [("proceed", "caller-proceeds"), ("abandon", "caller-abandoned")]
)


@POLICIES
def test_tng1_expires(stage, policy, scenario):
    stage.serve(THREE, ENDS_WITH_CALLER, required=["dispatch"], tng1=0.5, on_expiry=policy)
    stage.member("dispatch", "member-rings")
    stage.member("ladder", "member")
    caller = stage.caller("engine", scenario)
    stage.all_pass()
    assert caller.seconds_waited() > 0.499
    assert stage.counted("tng1_expiries") == 1


@POLICIES
def test_an_expiry_waits_for_the_minimum_number(stage, policy, scenario):
    stage.serve([*THREE, "medic"], ENDS_WITH_CALLER, required=["dispatch"], minimum=2, tng1=0.1, on_expiry=policy)
    stage.member("dispatch", "member-rings")
    stage.member("ladder", "member")
    stage.member("medic", "member", "-d", "1000")
    caller = stage.caller("engine", scenario)
    stage.all_pass()
    assert caller.seconds_waited() > 0.9
    assert stage.counted("tng1_expiries") == 1


@pytest.mark.parametrize(
    ("policy", "scenario", "other"),
    [("proceed", "caller-proceeds", "member"), ("abandon", "caller-refused", "member-rings")],
)
def test_a_required_member_refuses(stage, policy, scenario, other):
    stage.serve(THREE, ENDS_WITH_CALLER, required=["dispatch"], on_expiry=policy)
    stage.member("dispatch", "member-refuses")
    stage.member("ladder", other)
    stage.caller("engine", scenario)
    stage.all_pass()
    assert stage.counted("tng1_expiries") == 0


def test_a_member_who_refused_joins_later(stage):
    stage.serve([*THREE, "medic"], minimum=2)
    stage.member("dispatch", "member")
    stage.member("ladder", "member")
    busy = stage.member("medic", "member-refuses")
    caller = stage.caller("engine", "caller")
    caller.passes()
    busy.passes()
    joiner = stage.caller("medic", "caller-joins")
    joiner.logged("joined")
    assert joiner.logged("session") == caller.logged("session")
    stage.stop_server()
    stage.all_pass()
    assert (stage.counted("calls_started"), stage.counted("joins")) == (1, 1)


def test_the_caller_leaves_and_rejoins_by_session_identity(stage):
    stage.serve(THREE, minimum=2)
    stage.member("dispatch", "member")
    stage.member("ladder", "member")
    caller = stage.caller("engine", "caller-rejoins")
    caller.passes()
    assert caller.logged("rejoined") == caller.logged("session")
    stage.stop_server()
    stage.all_pass()
    assert (stage.counted("calls_started"), stage.counted("joins")) == (1, 1)


def test_a_scenario_fails_on_the_wrong_warning(stage):
    """The other tests rely on SIPp to fail a call whose message does not match."""
    stage.serve(THREE, ENDS_WITH_CALLER, minimum=2)
    stage.member("dispatch", "member")
    stage.member("ladder", "member")
    with pytest.raises(AssertionError, match="111 group call proceeded"):
        stage.caller("engine", "caller-proceeds").passes()
