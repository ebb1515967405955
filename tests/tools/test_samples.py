"""What a newcomer tries first: the demo, and the shared sample files as they are."""

import os
import shutil
import subprocess

import pytest
from python_radio import Radio, header, udp_socket

from rigs import harness

SAMPLES = harness.ROOT.parent / "shared" / "samples"
# The sample files name these ports.
SERVER, MEMBERS, CALLER = 5060, 5070, 5080


@pytest.fixture
def samples(tmp_path):
    if not SAMPLES.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared/samples is missing")
    return shutil.copytree(SAMPLES, tmp_path / "samples", copy_function=shutil.copyfile)


def muster(*arguments):
    done = subprocess.run([harness.muster_binary(), *arguments], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_the_demo_plays_its_calls():
    ladders = muster("demo").stdout
    for sign in ("200", "111", "480", "112", "CANCEL", "Floor Taken officer-7"):
        assert sign in ladders


def test_the_samples_pass_the_check(samples):
    done = muster("check", "--config", samples / "muster.toml")
    assert "1 group, 3 members" in done.stdout
    assert done.stderr == ""


def test_the_sample_invite_starts_a_call(samples):
    with (
        udp_socket(CALLER) as caller,
        Radio(MEMBERS) as members,
        harness.muster(samples, (samples / "muster.toml").read_text()),
    ):
        caller.sendto((samples / "invite.sip").read_bytes(), (harness.LOOPBACK, SERVER))
        invitations = {}
        while len(invitations) < 2:
            invitation = members.await_invitation()
            invitations[header(invitation, "Call-ID")] = invitation
        for user in ("ladder-2", "dispatch"):
            [members.invitation] = [text for text in invitations.values() if f"sip:{user}@mcptt.example.org" in text]
            assert members.invitation.startswith("INVITE sip:terminating@mcptt.example.org ")
            members.answer()
        while (answer := caller.recv(65535).decode()).startswith("SIP/2.0 1"):
            pass
    assert answer.startswith("SIP/2.0 200 ")
    assert "Warning:" not in answer
    assert "isfocus" in header(answer, "Contact")
    assert "AMR-WB/16000" in answer and "udp MCPTT" in answer
