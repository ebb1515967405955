"""A proxy and the sockets around it, for one test."""

import contextlib

import pytest
from sip_sockets import Sockets, request

from rigs.harness import LOOPBACK, free_port, muster, shard_counters


class Rig(Sockets):
    def __init__(self, stack, folder):
        super().__init__(stack)
        self.folder, self.port, self.tls_port, self.server = folder, free_port(), free_port(), None

    def start(self, next_hop=None, sip="shards = 1", more="", tls=None, name_server=None):
        """`next_hop` is the TOML of the route to far.example, and `tls` that of the [tls] section."""
        listen = [f"udp:{LOOPBACK}:{self.port}", f"tcp:{LOOPBACK}:{self.port}"]
        listen += [f"tls:{LOOPBACK}:{self.tls_port}"] if tls else []
        config = f'[sip]\nlisten = {listen}\n{sip}\n[dns]\nservers = ["{LOOPBACK}:{name_server or free_port()}"]\n'
        config += f"[tls]\n{tls}\n" if tls else ""
        config += f'[[route]]\ndomain = "far.example"\nnext_hop = {next_hop}\n' if next_hop else ""
        self.server = self.keep(muster(self.folder, config + more))

    def options(self, **more):
        """A request that the proxy answers itself."""
        return request(f"sip:{LOOPBACK}:{self.port}", "OPTIONS", **more)

    def counter(self, name):
        """Stops the server, and sums a counter over its shards."""
        self.server.stop()
        return sum(shard.get(name, 0) for shard in shard_counters(self.server))


@pytest.fixture(name="rig")
def rig_fixture(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Rig(stack, tmp_path)
