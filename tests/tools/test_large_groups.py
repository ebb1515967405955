"""Groups of thousands, on real sockets."""

import contextlib
import time

from sip_sockets import TIMEOUT, Sockets, headers

from rigs import harness, mcptt_site
from rigs.harness import LOOPBACK, free_port
from rigs.large_call import LargeCall
from rigs.mcptt_load import ENDS_WITH_CALLER

# A long T1 and a long ringing time keep a busy machine from changing what is sent.
SIP, MCPTT = 't1 = "10s"', f'invitation_timeout = "5m"\n{ENDS_WITH_CALLER}'


def serve_group(stack, folder, listeners, transport, hop):
    """Starts two shards with one group, whose members are invited at `hop`. Returns the server and its UDP port."""
    port = free_port()
    mcptt_site.write_group(folder, "large", [f"large-{member}" for member in range(listeners + 1)])
    config = mcptt_site.configuration(port, {"large": hop}, shards=2, transport=transport, sip=SIP, mcptt=MCPTT)
    config = config.replace("[media]", "[media]\nlegs_per_port = 1024")
    if transport != "udp":
        config = config.replace("listen = [", f'listen = ["udp:{LOOPBACK}:{port}", ')
    return stack.enter_context(harness.muster(folder, config)), port


def total(server, counter):
    server.stop()
    return sum(shard.get(counter, 0) for shard in harness.shard_counters(server))


def test_every_member_is_invited_through_a_hop_that_reads_900_a_second(tmp_path):
    members = 15_000
    with contextlib.ExitStack() as stack:
        hop = Sockets(stack).listen()
        server, port = serve_group(stack, tmp_path, members, "tcp", hop.port)
        call = stack.enter_context(LargeCall(port, free_port(), "large", "large-0", members))
        call.sip.send(call.invite().encode())
        link, invited, began = hop.accept(), set(), time.monotonic()
        while len(invited) < members:
            invitation = link.receive()
            assert invitation.startswith(b"INVITE ")
            invited.update(headers(invitation, "Call-ID"))
            time.sleep(max(0, began + len(invited) / 900 - time.monotonic()))
        link.socket.close()
        assert total(server, "requests_held") > 0


def test_each_listener_gets_each_packet_once_when_shards_share_the_sending(tmp_path):
    listeners, frames = 1100, 5
    with contextlib.ExitStack() as stack:
        server, port = serve_group(stack, tmp_path, listeners, "udp", hop := free_port())
        call = stack.enter_context(LargeCall(port, hop, "large", "large-0", listeners))
        call.set_up()
        call.talk(lambda: call.frames == frames)
        deadline = time.monotonic() + TIMEOUT
        while call.speech.arrived() < listeners * frames and time.monotonic() < deadline:
            time.sleep(0.01)
        call.release()
        assert total(server, "packets_late") == 0
        assert call.speech.arrived() == listeners * frames
