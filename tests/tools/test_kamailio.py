"""A group call with Kamailio record-routing between Muster and the members."""

import re

import pytest

from rigs import kamailio
from rigs.harness import LOOPBACK, free_port
from rigs.mcptt_site import uri

SMALL = kamailio.Tuning(shared_megabytes=32)


@pytest.fixture
def stage(stage, tool):
    tool("kamailio")
    return stage


def start_kamailio(stage, next_port):
    port = free_port()
    (folder := stage.folder / f"kamailio-{port}").mkdir()
    stage.enter_context(kamailio.kamailio(folder, port, next_port, SMALL))
    return port


def member_behind_kamailio(stage, user, scenario):
    member = stage.member(user, scenario)
    stage.routes[user] = start_kamailio(stage, member.port)
    return member


def top_vias(sipp_call, method):
    """Where the requests of one method came from."""
    (log,) = sipp_call.folder.glob("*_messages.log")
    return set(re.findall(rf"(?m)^{method} sip:.*\n(?:.+\n)*?Via: SIP/2.0/UDP ([\d.:]+)", log.read_text()))


def test_a_call_is_set_up_and_released_through_kamailio(stage):
    members = {user: member_behind_kamailio(stage, user, "member") for user in ("dispatch", "ladder")}
    stage.serve(["engine", *members], "release_when_caller_leaves = true", required=list(members))
    # The caller has a Kamailio before it too.
    stage.port = start_kamailio(stage, stage.port)
    caller = stage.caller("engine", "caller")
    stage.all_pass()
    for user, member in members.items():
        assert (member.logged("user"), member.logged("session")) == (uri(user), caller.logged("session"))
        # The member's Contact leads past Kamailio, so only the route set can have kept it in the path.
        for method in ("INVITE", "ACK", "BYE"):
            assert top_vias(member, method) == {f"{LOOPBACK}:{stage.routes[user]}"}
    assert stage.counted("calls_answered") == 1


def test_an_abandoned_call_is_cancelled_through_kamailio(stage):
    ringing = member_behind_kamailio(stage, "dispatch", "member-rings")
    answered = member_behind_kamailio(stage, "ladder", "member")
    stage.serve(["engine", "dispatch", "ladder"], required=["dispatch"], tng1=0.5, on_expiry="abandon")
    stage.caller("engine", "caller-abandoned")
    stage.all_pass()
    assert top_vias(ringing, "CANCEL") == {f"{LOOPBACK}:{stage.routes['dispatch']}"}
    assert top_vias(answered, "BYE") == {f"{LOOPBACK}:{stage.routes['ladder']}"}
