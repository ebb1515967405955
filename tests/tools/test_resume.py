"""A single server that is killed, or stopped for an upgrade, resumes its calls."""

import signal
import time

import pytest
from group_stage import TIMEOUT, Stage
from python_radio import GRANTED, IDLE, RELEASE, REQUEST, Radio, header

from rigs import harness
from rigs.ims_core import Core, status

LISTENERS = ["dispatch", "ladder", "medic"]


def wait_until_stored(stage, call_ids):
    """Waits for the Call-IDs to appear in the store's file, then for a later write's 200 to prove the commit."""
    deadline = time.monotonic() + TIMEOUT
    while not all(call_id.encode() in (stage.folder / "state" / "facts.redb").read_bytes() for call_id in call_ids):
        assert time.monotonic() < deadline, "the call was never checkpointed"
        time.sleep(0.02)
    core = Core(stage.port, harness.free_port())
    with core.socket:
        assert [status(response) for response in core.pipeline([core.register("bystander")])] == [200]


def expect_voice(talker, *listeners):
    talker.send(REQUEST)
    talker.gets(GRANTED)
    talker.say_something()
    assert [len(listener.hear(1)[0]) for listener in listeners] == [44] * len(listeners)
    talker.send(RELEASE)
    talker.gets(IDLE)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGUSR2], ids=["killed", "suspended"])
def test_a_restarted_server_resumes_its_call_every_time(tool, tmp_path, stop):
    tool("sipp")
    with Stage(tmp_path, shards=2) as stage:
        stage.serve(["engine", *LISTENERS], floor='t1 = "10m"', minimum=3)
        radios = [stage.enter_context(Radio(stage.routes[user])) for user in LISTENERS]
        caller = stage.caller("engine", "caller")
        for radio in radios:
            radio.await_invitation()
        for radio in radios:
            radio.answer()
        caller.passes()
        expect_voice(*radios)
        server, dialogs = stage.server, [header(radio.invitation, "Call-ID") for radio in radios]
        for _ in range(2):
            if stop == signal.SIGKILL:
                wait_until_stored(stage, dialogs)
            server.stop(stop)
            assert server.process.returncode == (-signal.SIGKILL if stop == signal.SIGKILL else 0), server.output()
            server = stage.enter_context(harness.muster(tmp_path, (tmp_path / "muster.toml").read_text()))
            assert [header(radio.await_invitation(), "Call-ID") for radio in radios] == dialogs
            for radio in radios:
                radio.answer()
            expect_voice(*radios)
        stage.server = server
        assert stage.counted("calls_resumed") == 1
