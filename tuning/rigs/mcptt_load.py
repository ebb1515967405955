"""What the runs of group calls share: five-member groups, and SIPp set up for many calls."""

from __future__ import annotations

import argparse
import contextlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rigs import ims_core
from rigs.harness import LOOPBACK
from rigs.mcptt_sipp import Sipp
from rigs.mcptt_site import write_group

MEMBERS = 5
INVITED = MEMBERS - 1
ENDS_WITH_CALLER = "release_when_caller_leaves = true"
NEVER_OVERLOADED = '[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n'
# How long the last calls may take, after the last one was placed.
GRACE = 20
BUFFERS = ["-buff_size", str(4 << 20)]

Callers = Sequence[tuple[str, str]]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


@contextlib.contextmanager
def workspace(keep: Path | None, needs_sipp: bool = True) -> Iterator[Path]:
    """The folder for a run's documents and logs. One that the user names is kept."""
    if needs_sipp and shutil.which("sipp") is None:
        sys.exit("sipp is not installed; Debian's package is sip-tester")
    if keep is None:
        with tempfile.TemporaryDirectory(prefix="muster-") as folder:
            yield Path(folder)
    elif keep.exists() and any(keep.iterdir()):
        sys.exit(f"{keep} is not empty")
    else:
        keep.mkdir(parents=True, exist_ok=True)
        yield keep.resolve()


def members_of(group: str) -> list[str]:
    return [f"{group}-radio-{index}" for index in range(MEMBERS)]


def write_groups(folder: Path, prefix: str, count: int) -> Callers:
    """Writes groups of required members, so each call waits under TNG1 for all legs. Returns a caller for each."""
    callers = []
    for number in range(count):
        group = f"{prefix}-{number}"
        members = members_of(group)
        write_group(folder, group, members, required=members, tng1=10)
        callers.append((group, members[0]))
    return callers


def sign_on(server: int, core_port: int, callers: Callers) -> None:
    """Signs on every member of these callers' groups, as clients behind an IMS core at `core_port`."""
    core = ims_core.Core(server, core_port)
    with core.socket:
        requests = (core.register(member) for group, _ in callers for member in members_of(group))
        if refused := sum(ims_core.status(response) != 200 for response in core.pipeline(requests, window=50)):
            raise RuntimeError(f"{refused} sign-ons were refused")


def answer(
    scenario: str,
    folder: Path,
    port: int,
    calls: int,
    seconds: int,
    more: Sequence[str] = (),
    floor_port: int | None = None,
) -> Sipp:
    """One SIPp that plays every invited member of up to `calls` calls."""
    # By default SIPp aborts a call if its INVITE is retransmitted after the 200. RFC 6026 says to absorb that.
    options = [*BUFFERS, "-default_behaviors", "all,-abortunexp", *more]
    members = Sipp(
        scenario, folder, options, calls=calls * INVITED, seconds=seconds + 2 * GRACE, port=port, floor_port=floor_port
    )
    try:
        members.wait_until_listening()
    except RuntimeError:
        members.stop()
        raise
    return members


def place(
    scenario: str,
    folder: Path,
    server: int,
    callers: Callers,
    calls: int,
    seconds: int,
    more: Sequence[str] = (),
    floor_port: int | None = None,
    function: str = "controlling",
) -> Sipp:
    """One SIPp that spreads `calls` calls evenly over `seconds`, however slowly they are answered."""
    pace = ["-r", str(calls), "-rp", f"{seconds}s", "-l", str(calls)]
    options = [f"{LOOPBACK}:{server}", *pace, *BUFFERS, "-trace_counts", "-key", "function", function, *more]
    return Sipp(scenario, folder, options, calls=calls, seconds=seconds + GRACE, callers=callers, floor_port=floor_port)


def finish(sipp: Sipp, seconds: int) -> None:
    with contextlib.suppress(subprocess.TimeoutExpired):
        sipp.wait(seconds)
    sipp.stop()


def figures_in(output: str) -> Any:
    """The JSON object in the output of `muster load --json`, or None if it printed none."""
    found = re.search(r"(?ms)^\{.*^\}", output)
    return json.loads(found[0]) if found else None
