"""Measures start time and memory with a large directory of users.

It runs at the given size and at a tenth of it.
Each user is in one group of ten, has signed on and is affiliated, so the server starts from
group documents and a full store. Calls to a sample of the groups then show that it serves.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from rigs import harness, ims_core

GROUP_SIZE = 10
CALLS = 200


def resident_bytes(server: harness.Child, field: str) -> int:
    return int(Path(f"/proc/{server.process.pid}/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024


def measure(users: int, folder: Path) -> tuple[float, int, int]:
    """Fills a store and restarts on it. Returns the seconds until ready, and the resident bytes then and at peak."""
    groups, port, core_port = users // GROUP_SIZE, harness.free_port(), harness.free_port()
    for group in range(groups):
        document = folder / "groups" / str(group // 1000) / f"{group}.xml"
        document.parent.mkdir(parents=True, exist_ok=True)
        members = (f"user-{group * GROUP_SIZE + index}" for index in range(GROUP_SIZE))
        document.write_text(ims_core.group_document(f"group-{group}", members))
    config = (
        f'[sip]\nlisten = "udp:{harness.LOOPBACK}:{port}"\n[media]\nports = "any"\n'
        f'[mcptt]\ndomain = "{ims_core.DOMAIN}"\n[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n'
    )
    core = ims_core.Core(port, core_port)
    with harness.muster(folder, config):
        sign_ons = (core.register(f"user-{user}") for user in range(users))
        affiliations = (core.publish(f"user-{user}", [f"group-{user // GROUP_SIZE}"]) for user in range(users))
        for requests in (sign_ons, affiliations):
            if refused := sum(ims_core.status(response) != 200 for response in core.pipeline(requests, 2000)):
                sys.exit(f"{refused} requests were refused")
    began = time.monotonic()
    with harness.muster(folder, config) as server:
        figures = time.monotonic() - began, resident_bytes(server, "VmRSS"), resident_bytes(server, "VmHWM")
        for group in range(0, groups, max(1, groups // CALLS)):
            if (final := core.call(f"user-{group * GROUP_SIZE}", f"group-{group}", GROUP_SIZE - 1)) != 200:
                sys.exit(f"the call to group-{group} got {final}")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    users = parser.parse_args().users
    print(f"{'users':>10} {'groups':>8} {'start, s':>9} {'resident, MiB':>14} {'peak, MiB':>10} {'bytes a user':>13}")
    for count in (users // 10, users):
        with tempfile.TemporaryDirectory() as folder:
            seconds, resident, peak = measure(count, Path(folder))
        sizes = f"{resident / 2**20:14.0f} {peak / 2**20:10.0f} {resident / count:13.0f}"
        print(f"{count:10,} {count // GROUP_SIZE:8,} {seconds:9.2f} {sizes}", flush=True)
