"""SIPp's own uac and uas scenarios pass through the proxy."""

import pytest

from rigs.harness import LOOPBACK, free_port, muster, shard_counters
from rigs.proxy_load import sipp, wait_until_bound

CALLS = 20
MODES = {"udp": "u1", "tcp": "t1"}


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize(("inward", "outward"), [("udp", "udp"), ("tcp", "tcp"), ("udp", "tcp"), ("tcp", "udp")])
def test_stock_calls_complete(tool, tmp_path, inward, outward, shards):
    tool("sipp")
    port, uas_port = free_port(), free_port()
    config = f"""
        [sip]
        listen = ["udp:{LOOPBACK}:{port}", "tcp:{LOOPBACK}:{port}"]
        shards = {shards}
        [[route]]
        domain = "{LOOPBACK}"
        next_hop = "{outward}:{LOOPBACK}:{uas_port}"
    """
    bounded = ["-m", str(CALLS), "-timeout", "60s", "-timeout_error"]
    with (
        muster(tmp_path, config) as server,
        sipp(tmp_path / "uas.log", uas_port, ["-sn", "uas", "-t", MODES[outward], *bounded]) as uas,
    ):
        wait_until_bound(uas, uas_port, outward)
        calling = [f"{LOOPBACK}:{port}", "-sn", "uac", "-t", MODES[inward], "-r", "50", *bounded]
        with sipp(tmp_path / "uac.log", free_port(), calling) as uac:
            assert uac.wait(70) == 0, uac.output()
        assert uas.wait(70) == 0, uas.output()
    counters = shard_counters(server)
    # INVITE, ACK and BYE.
    assert sum(shard.get("requests_proxied", 0) for shard in counters) >= 3 * CALLS
    assert len(counters) == shards and all("requests_proxied" in shard for shard in counters)
