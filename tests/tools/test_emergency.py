"""Emergency calls, TNG2 and conference state, played by SIPp. The scenarios check each message."""

import pytest
from group_stage import GROUP

from rigs.mcptt_site import uri

INVITED = ["dispatch", "ladder"]
THREE = ["engine", *INVITED]


def test_an_emergency_call_whose_state_outlives_it(stage):
    stage.serve(THREE, "release_when_caller_leaves = true", minimum=2)
    for scenario in ("caller-emergency", "caller-raised"):
        for user in INVITED:
            stage.member(user, "member-emergency")
        caller = stage.caller("engine", scenario)
        stage.all_pass()
    assert caller.logged("session") != stage.sipp_calls[2].logged("session")
    assert stage.counted("emergencies") == 1


def test_an_unauthorised_emergency_call_is_refused(stage):
    stage.serve(THREE, emergency_calls=False)
    stage.caller("engine", "caller-unauthorised").passes()
    assert (stage.counted("calls_refused"), stage.counted("invitations")) == (1, 0)


def test_an_upgrade_raises_every_member(stage):
    stage.serve(THREE, minimum=2)
    members = [stage.member(user, "member-upgraded") for user in INVITED]
    stage.caller("engine", "caller-upgrades").passes()
    for member in members:
        assert (member.logged("emergency"), member.logged("raiser")) == ("true", uri("engine"))
    stage.stop_server()
    stage.all_pass()


def test_a_cancellation_lowers_every_member(stage):
    stage.serve(THREE, 'tng2 = "infinite"', minimum=2)
    members = [stage.member(user, "member-downgraded") for user in INVITED]
    stage.caller("engine", "caller-cancels-emergency").passes()
    assert [member.logged("emergency") for member in members] == ["false", "false"]
    stage.stop_server()
    stage.all_pass()


def test_tng2_lowers_everyone(stage):
    stage.serve(THREE, 'tng2 = "1s"', minimum=2)
    for user in INVITED:
        stage.member(user, "member-downgraded")
    caller = stage.caller("engine", "caller-tng2")
    assert [sipp_call.logged("emergency") for sipp_call in stage.sipp_calls] == ["false"] * 3
    assert caller.seconds_waited() > 0.999
    stage.stop_server()
    stage.all_pass()
    assert stage.counted("tng2_expiries") == 1


@pytest.mark.parametrize("target", ["session", "group"])
def test_a_subscriber_follows_the_call(stage, target):
    stage.serve(THREE, minimum=2)
    for user in INVITED:
        stage.member(user, "member")
    caller = stage.caller("engine", "caller")
    caller.passes()
    where = caller.logged("session") if target == "session" else uri(GROUP)
    subscriber = stage.caller("dispatch", "subscriber", "-key", "target", where)
    assert (subscriber.logged("entity"), subscriber.logged("count")) == (uri(GROUP), "2")
    assert {subscriber.logged("first"), subscriber.logged("last")} == {uri(user) for user in INVITED}
    stage.caller("engine", "caller-joins").logged("joined")
    assert subscriber.logged("joiner") == uri("engine")
    stage.stop_server()
    stage.all_pass()
