"""Three baresip softphones hold a group call, with `*` to take the floor and `#` to free it."""

import contextlib
import struct
import subprocess
import wave

import pytest
from softphone import RATE, Softphone, seconds_of_tone, tone

from rigs.harness import LOOPBACK, free_port, muster
from rigs.mcptt_site import DOMAIN, uri, write_group

# Each phone hums its own note while it has nothing to say, so a recording shows who got through.
HUM = {"engine": 500, "dispatch": 1300, "ladder": 2100}
BLOCK = RATE // 50


def as_bytes(samples):
    # G.711's two codes for zero come out of baresip as 2 and -2.
    return struct.pack(f"<{len(samples)}h", *(sample if abs(sample) > 2 else 0 for sample in samples))


class Speech:
    """Words that have been through G.711 once, so that a second pass changes no sample."""

    def __init__(self, tool, path, words):
        self.path, wide, coded = path, path.with_suffix(".wide.wav"), path.with_suffix(".coded.wav")
        subprocess.run([tool("espeak-ng"), "-w", wide, words], check=True)
        subprocess.run([tool("sox"), "-D", wide, "-e", "mu-law", coded, "gain", "-6", "rate", str(RATE)], check=True)
        subprocess.run([tool("sox"), "-D", coded, "-e", "signed", "-b", "16", path], check=True)
        with wave.open(str(path)) as file:
            samples = struct.unpack(f"<{file.getnframes()}h", file.readframes(file.getnframes()))
        blocks = (samples[start : start + BLOCK] for start in range(0, len(samples) - BLOCK, BLOCK))
        self.loud_blocks = [as_bytes(block) for block in blocks if max(block) > 500]
        assert len(self.loud_blocks) > 50

    def share_heard_by(self, phone):
        """The share of its 20 ms blocks that the recording holds, sample for sample and in order."""
        recording, position, found = as_bytes(phone.heard()), 0, 0
        for block in self.loud_blocks:
            if (at := recording.find(block, position)) >= 0:
                position, found = at + len(block), found + 1
        return found / len(self.loud_blocks)

    def wait_until_heard_by(self, phone):
        # A softphone on a busy machine drops a packet now and then.
        phone.wait_until(lambda: self.share_heard_by(phone) > 0.9, self.path.stem)


@pytest.fixture(params=[1, 2], ids=["one shard", "two shards"])
def phones(request, tool, tmp_path):
    baresip, port = tool("baresip"), free_port()
    write_group(tmp_path, "fire", list(HUM), encoding="PCMU")
    document = tmp_path / "groups" / "fire.xml"
    allowed = '<plain-phones xmlns="urn:muster:group:1.0"/></list-service>'
    document.write_text(document.read_text().replace("</list-service>", allowed))
    config = f"""
        [sip]
        listen = ["udp:{LOOPBACK}:{port}"]
        shards = {request.param}
        trusted = []
        [dns]
        servers = ["{LOOPBACK}:{free_port()}"]
        [mcptt]
        domain = "{DOMAIN}"
        groups = "groups"
        [media]
        ports = "any"
    """ + "".join(f'[[user]]\nname = "{user}"\npassword = "secret-{user}"\n' for user in HUM)
    with muster(tmp_path, config), contextlib.ExitStack() as stack:
        phones = []
        for user, hertz in HUM.items():
            hum = tone(tmp_path / f"{user}.wav", hertz)
            phone = Softphone(baresip, tmp_path, user, DOMAIN, f"secret-{user}", port, plays=hum)
            phones.append(stack.enter_context(phone))
            phone.wait_until_registered()
        yield phones


def test_the_phone_with_the_floor_is_recorded_by_the_others(tool, tmp_path, phones):
    engine, dispatch, ladder = phones
    report = Speech(tool, tmp_path / "report.wav", "Engine one is on scene, with smoke showing from the roof.")
    reply = Speech(tool, tmp_path / "reply.wav", "Understood. A second crew will be with you in four minutes.")

    engine.dial("fire")
    for member in (dispatch, ladder):
        assert member.answer()["peeruri"] == uri("fire")
    engine.expect("CALL_ESTABLISHED")

    engine.send_dtmf("*")
    for listener in (dispatch, ladder):
        listener.wait_until_heard(HUM["engine"])
    # The floor is taken, so the ladder's request is denied.
    ladder.send_dtmf("*")
    engine.play(report.path)
    for listener in (dispatch, ladder):
        report.wait_until_heard_by(listener)
    assert not any(engine.heard()), "the others hummed all along, without the floor"

    engine.send_dtmf("#")

    def dispatch_is_heard():
        # Nothing tells a phone that the floor is free, so its user presses again.
        dispatch.send_dtmf("*")
        return seconds_of_tone(engine.heard(), HUM["dispatch"]) > 0

    engine.wait_until(dispatch_is_heard, "dispatch to take the floor")
    dispatch.play(reply.path)
    for listener in (engine, ladder):
        reply.wait_until_heard_by(listener)

    # The server ends the call when one phone is left.
    engine.hang_up()
    dispatch.hang_up()
    for phone in phones:
        phone.expect("CALL_CLOSED")
    assert report.share_heard_by(engine) == reply.share_heard_by(dispatch) == 0
    assert [seconds_of_tone(phone.heard(), HUM["ladder"]) for phone in phones] == [0, 0, 0]
