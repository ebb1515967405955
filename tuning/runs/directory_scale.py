"""Measures start time, memory and the time of an edit with a large directory of users.

It runs at the given size and at a tenth of it.
Each user is in one group of ten, has signed on and is affiliated, so the server starts from
group documents and a full store. Calls to a sample of the groups then show that it serves.
Last, it replaces groups and adds profiles through the API, one at a time. Each edit includes its write to disk.
"""

import argparse
import http.client
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rigs import harness, ims_core

GROUP_SIZE = 10
CALLS = 200
EDITS = 50


@dataclass
class Figures:
    start_seconds: float
    resident_bytes: int
    peak_bytes: int
    group_edit_seconds: float
    profile_edit_seconds: float


def resident_bytes(server: harness.Child, field: str) -> int:
    return int(Path(f"/proc/{server.process.pid}/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024


def group_document(group: int, size: int) -> str:
    return ims_core.group_document(f"group-{group}", (f"user-{group * GROUP_SIZE + index}" for index in range(size)))


def profile_document(user: str) -> str:
    return f'<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" XUI-URI="{ims_core.uri(user)}"/>'


def median_edit(port: int, kind: str, documents: Iterable[tuple[str, str]]) -> float:
    """Stores each named document through the API. Returns the median of the seconds until it is in force."""
    seconds = []
    for name, document in documents:
        api, began = http.client.HTTPConnection(harness.LOOPBACK, port, timeout=60), time.monotonic()
        api.request("PUT", f"/api/v1/{kind}/{ims_core.uri(name)}", document, {"Content-Type": "application/xml"})
        status = api.getresponse().status
        seconds.append(time.monotonic() - began)
        api.close()
        if status not in (200, 201):
            sys.exit(f"the edit of {name} got {status}")
    return statistics.median(seconds)


def measure(users: int, folder: Path) -> Figures:
    """Fills a store, restarts on it, and then calls and edits."""
    groups, port, core_port = users // GROUP_SIZE, harness.free_port(), harness.free_port()
    for group in range(groups):
        document = folder / "groups" / str(group // 1000) / f"{group}.xml"
        document.parent.mkdir(parents=True, exist_ok=True)
        document.write_text(group_document(group, GROUP_SIZE))
    admin_port = harness.free_port()
    config = (
        f'[sip]\nlisten = "udp:{harness.LOOPBACK}:{port}"\n[media]\nports = "any"\n'
        f'[mcptt]\ndomain = "{ims_core.DOMAIN}"\n[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n'
        f'[admin]\nlisten = "{harness.LOOPBACK}:{admin_port}"\n'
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
        at_start = time.monotonic() - began, resident_bytes(server, "VmRSS"), resident_bytes(server, "VmHWM")
        for group in range(0, groups, max(1, groups // CALLS)):
            if (final := core.call(f"user-{group * GROUP_SIZE}", f"group-{group}", GROUP_SIZE - 1)) != 200:
                sys.exit(f"the call to group-{group} got {final}")
        edited = range(0, groups, max(1, groups // EDITS))
        smaller = ((f"group-{group}", group_document(group, GROUP_SIZE - 1)) for group in edited)
        profiles = ((user, profile_document(user)) for user in (f"user-{group * GROUP_SIZE}" for group in edited))
        edits = median_edit(admin_port, "groups", smaller), median_edit(admin_port, "profiles", profiles)
    return Figures(*at_start, *edits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    users = parser.parse_args().users
    print(
        f"{'users':>10} {'groups':>8} {'start, s':>9} {'resident, MiB':>14} {'peak, MiB':>10} {'bytes a user':>13}"
        f" {'group edit, ms':>15} {'profile edit, ms':>17}"
    )
    for count in (users // 10, users):
        with tempfile.TemporaryDirectory() as folder:
            figures = measure(count, Path(folder))
        resident, peak = figures.resident_bytes, figures.peak_bytes
        sizes = f"{resident / 2**20:14.0f} {peak / 2**20:10.0f} {resident / count:13.0f}"
        edits = f"{figures.group_edit_seconds * 1000:15.2f} {figures.profile_edit_seconds * 1000:17.2f}"
        print(f"{count:10,} {count // GROUP_SIZE:8,} {figures.start_seconds:9.2f} {sizes} {edits}", flush=True)
