"""Floor control as tshark decodes it, and real speech from SIPp as listeners get it."""

import struct
import subprocess
import time

import pytest
import wireshark
from group_stage import Stage
from python_radio import (
    ACK,
    ASKS_FOR_ACK,
    DENY,
    GRANTED,
    IDLE,
    POSITION_INFO,
    POSITION_REQUEST,
    RELEASE,
    REQUEST,
    REVOKE,
    TAKEN,
    Radio,
)

from rigs import harness
from rigs.mcptt_site import uri

LISTENERS = ["dispatch", "ladder", "medic"]
FLOOR_FIELDS = {
    "name": "rtcp.app.name",
    "type": "rtcp.app.subtype",
    "priority": "rtcp.app_data.mcptt.priority",
    "duration": "rtcp.app_data.mcptt.duration",
    "ssrc": "rtcp.app_data.mcptt.rtcp",
    "talker": "rtcp.mcptt.granted_partys_id",
    "may_request": "rtcp.app_data.mcptt.perm_to_req_floor",
    "sequence": "rtcp.app_data.mcptt.msg_seq_num",
    "deny_cause": "rtcp.app_data.mcptt.rej_cause.floor_deny",
    "revoke_cause": "rtcp.app_data.mcptt.rej_cause.floor_revoke",
    "position": "rtcp.app_data.mcptt.queue_pos_inf",
    "queued_priority": "rtcp.app_data.mcptt.queue_pri_lev",
    "source": "rtcp.app_data.mcptt.source",
    "acknowledged": "rtcp.app_data.mcptt.msg_type",
    "indicator": "rtcp.app_data.mcptt.floor_ind",
}
# tshark reports a malformed packet, an unknown field and wrong padding as expert information.
FAULT_FIELDS = {"malformed": "_ws.malformed", "expert": "_ws.expert.message"}
AS_RTCP = ["-d", f"udp.port=={wireshark.RTCP_PORT},rtcp"]
NORMAL, EMERGENCY, QUEUEING = 0x8000, 0x1000, 0x0400
FRAME = 160


@pytest.fixture
def stage(tool, tmp_path):
    tool("sipp")
    with Stage(tmp_path, shards=2) as stage:
        yield stage


def decode_floor(folder, datagrams):
    wireshark.write_capture(folder / "floor.pcap", datagrams)
    return wireshark.decode(folder / "floor.pcap", FLOOR_FIELDS | FAULT_FIELDS, *AS_RTCP)


@pytest.mark.parametrize(("scenario", "call"), [("caller", NORMAL), ("caller-emergency", EMERGENCY)])
def test_tshark_decodes_every_kind_of_floor_message(tool, stage, scenario, call):
    tool("tshark")
    # No floor timer fires, so each message has one cause.
    timers = "".join(f'{timer} = "10m"\n' for timer in ("t1", "t3", "t4", "t7", "t8", "t20"))
    floor = f'{timers}t2 = "45s"\npreemptive_priority = 200'
    stage.serve(["engine", *LISTENERS], floor=floor, minimum=3, priorities={"dispatch": 200, "ladder": 7, "medic": 5})
    dispatch = stage.enter_context(Radio(stage.routes["dispatch"], "mc_queueing;mc_priority=200"))
    ladder = stage.enter_context(Radio(stage.routes["ladder"], "mc_queueing;mc_priority=7"))
    medic = stage.enter_context(Radio(stage.routes["medic"], "mc_priority=5"))
    radios = [dispatch, ladder, medic]
    caller = stage.caller("engine", scenario)
    for radio in radios:
        radio.await_invitation()
        radio.answer()
    caller.passes()
    expected = []

    def expect(radio, kind, **fields):
        if kind != ACK:
            fields["indicator"] = call | (0 if radio is medic else QUEUEING)
        expected.append((radio.gets(kind), {"name": "MCPT", "type": kind, **fields}))

    for radio in radios:
        expect(radio, IDLE)

    # The priority is cut to what the group document allows.
    ladder.send(REQUEST, priority=99)
    expect(ladder, GRANTED, duration=45, priority=7, ssrc=ladder.ssrc)
    for radio in (dispatch, medic):
        expect(radio, TAKEN, talker=uri("ladder"), may_request=1, ssrc=ladder.ssrc)

    # One who cannot queue is denied, and is stopped on talking all the same.
    medic.send(REQUEST, priority=5)
    expect(medic, DENY, deny_cause=1)
    medic.say_something()
    expect(medic, REVOKE, revoke_cause=3)

    dispatch.send(REQUEST, priority=3)
    expect(dispatch, POSITION_INFO, position=1, queued_priority=3)
    dispatch.send(POSITION_REQUEST)
    expect(dispatch, POSITION_INFO, position=1, queued_priority=3)

    dispatch.send(REQUEST, priority=200)
    expect(ladder, REVOKE, revoke_cause=4)
    ladder.send(RELEASE | ASKS_FOR_ACK)
    expect(ladder, ACK, source=2, acknowledged=RELEASE)
    expect(dispatch, GRANTED, duration=45, priority=200, ssrc=dispatch.ssrc)
    for radio in (ladder, medic):
        expect(radio, TAKEN, talker=uri("dispatch"), may_request=1, ssrc=dispatch.ssrc)

    dispatch.send(RELEASE)
    for radio in radios:
        expect(radio, IDLE)

    everything = [datagram for radio in radios for datagram in radio.floor_messages]
    decoded = dict(zip(everything, decode_floor(stage.folder, everything), strict=True))
    assert [packet for packet in decoded.values() if packet.keys() & FAULT_FIELDS] == []
    for datagram, fields in expected:
        packet = {name: value for name, value in decoded[datagram].items() if name != "sequence"}
        assert packet == {name: str(value) for name, value in fields.items()}
    for radio in radios:
        states = [decoded[datagram] for datagram in radio.floor_messages if datagram[0] & 0x0F in (TAKEN, IDLE)]
        numbers = [int(packet["sequence"]) for packet in states]
        assert numbers == sorted(set(numbers))


def test_tshark_notices_a_broken_floor_message(tool, tmp_path):
    tool("tshark")
    field_past_the_end = struct.pack("!BBHI4s", 0x80 | TAKEN, 204, 3, 1, b"MCPT") + bytes([4, 40]) + b"si"
    [packet] = decode_floor(tmp_path, [field_past_the_end])
    assert "malformed" in packet


def test_tshark_reads_the_capture_of_the_demo(tool, tmp_path):
    tool("tshark")
    capture = tmp_path / "demo.pcap"
    subprocess.run([harness.muster_binary(), "demo", "--pcap", capture], check=True, capture_output=True, timeout=120)
    fields = {"protocols": "frame.protocols", "method": "sip.Method", "floor": "rtcp.app.subtype", **FAULT_FIELDS}
    packets = wireshark.decode(capture, fields)
    assert [packet for packet in packets if "malformed" in packet] == []
    assert {packet["protocols"].split(":udp:")[1].split(":")[0] for packet in packets} == {"sip", "rtp", "rtcp"}
    assert {packet.get("method") for packet in packets} >= {"INVITE", "ACK", "CANCEL", "BYE"}
    assert {int(packet["floor"]) for packet in packets if "floor" in packet} >= {REQUEST, GRANTED, TAKEN, IDLE}


@pytest.fixture
def speech(tool, tmp_path):
    """A spoken sentence as G.711 mu-law, in whole frames of 20 ms."""
    wave = tmp_path / "speech.wav"
    subprocess.run([tool("espeak-ng"), "-w", wave, "Engine one, on scene."], check=True)
    convert = [tool("sox"), wave, "-r", "8000", "-c", "1", "-t", "ul", "-"]
    samples = subprocess.run(convert, check=True, capture_output=True).stdout
    assert len(samples) > 8000 and len(set(samples)) > 100
    return samples[: len(samples) // FRAME * FRAME]


def start_speaker(stage, speech):
    """Returns SIPp, and the listeners with their invitations unanswered."""
    stage.serve(["engine", *LISTENERS], floor='t1 = "1m"', minimum=len(LISTENERS), encoding="PCMU")
    radios = [stage.enter_context(Radio(stage.routes[user])) for user in LISTENERS]
    (stage.folder / "speech.ul").write_bytes(speech)
    milliseconds = len(speech) // 8
    speaker = stage.caller("engine", "caller-speaks", "-d", str(milliseconds + 200))
    for radio in radios:
        radio.await_invitation()
    return speaker, radios


def check_that_all_hear(stage, speaker, radios, speech):
    heard = [radio.hear(len(speech) // FRAME) for radio in radios]
    for packets in heard:
        assert b"".join(packet[12:] for packet in packets) == speech
        assert packets == heard[0]
    heads = [struct.unpack("!BBHII", packet[:12]) for packet in heard[0]]
    _, _, first_number, first_time, first_ssrc = heads[0]
    for index, (_, marker_and_type, number, timestamp, ssrc) in enumerate(heads):
        assert (marker_and_type & 0x7F, ssrc) == (0, first_ssrc)
        assert (number, timestamp) == ((first_number + index) % 2**16, (first_time + index * FRAME) % 2**32)
    speaker.logged("spoken")
    stage.stop_server()
    speaker.passes()
    assert not any(radio.has_more_speech() for radio in radios)


def test_live_speech_reaches_every_listener(stage, speech):
    speaker, radios = start_speaker(stage, speech)
    for radio in radios:
        radio.answer()
    check_that_all_hear(stage, speaker, radios, speech)
    assert speaker.logged("state") == ""


@pytest.mark.parametrize("answer", ["in mid sentence", "after the sentence"])
def test_buffered_speech_reaches_every_listener(stage, speech, answer):
    speaker, radios = start_speaker(stage, speech)
    for radio in radios:
        radio.promise_to_answer()
    assert speaker.logged("state") == "Unconfirmed"
    if answer == "in mid sentence":
        time.sleep(len(speech) / 8000 / 2)
    else:
        speaker.logged("spoken")
    assert not any(radio.has_more_speech() for radio in radios)
    for radio in radios:
        radio.answer()
    check_that_all_hear(stage, speaker, radios, speech)
