"""Caps the CPU of one child process, so that a load generator on the same machine can overload it."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
# The kernel accepts no smaller quota.
LEAST_QUOTA_US = 1000
LEAST_PERIOD_US = 4000


@contextlib.contextmanager
def cpu_cap(pid: int, share: float, *, use_cgroup: bool = True) -> Iterator[str]:
    """Limits a child process to `share` of one core, and yields a description of the method used.

    A cgroup counts CPU time, but stops a busy process only at a scheduler tick: at 250 Hz and a share of 5%, the
    process runs for 4 ms and then waits for 76. Signals count wall time and make shorter pauses. They are used
    where no cgroup can be made, or if `use_cgroup` is false. Leave this context before stopping the child.
    """
    if not 0 < share <= 1:
        raise ValueError(f"a share of one core is above 0 and at most 1, not {share}")
    with contextlib.ExitStack() as stack:
        method = None
        if use_cgroup:
            with contextlib.suppress(OSError):
                method = stack.enter_context(_cgroup(pid, share))
        yield method or stack.enter_context(_duty_cycle(pid, share))


def _cpu_cgroup_of(pid: int) -> Path:
    lines = Path(f"/proc/{pid}/cgroup").read_text().splitlines()
    entries = [line.split(":", 2) for line in lines]
    for _, controllers, path in entries:
        if "cpu" in controllers.split(","):
            return CGROUPS / controllers / path.lstrip("/")
    for _, controllers, path in entries:
        unified = CGROUPS / path.lstrip("/")
        if not controllers and "cpu" in (unified / "cgroup.subtree_control").read_text().split():
            return unified
    raise FileNotFoundError("no cgroup has the cpu controller")


@contextlib.contextmanager
def _cgroup(pid: int, share: float) -> Iterator[str]:
    period = max(LEAST_PERIOD_US, round(LEAST_QUOTA_US / share))
    quota = max(LEAST_QUOTA_US, round(period * share))
    # The new cgroup is nested in the process's current one, so the existing limits still apply.
    home = _cpu_cgroup_of(pid)
    group = home / f"muster-cap-{pid}"
    group.mkdir()
    try:
        if (group / "cpu.max").exists():
            (group / "cpu.max").write_text(f"{quota} {period}")
        else:
            (group / "cpu.cfs_period_us").write_text(str(period))
            (group / "cpu.cfs_quota_us").write_text(str(quota))
        (group / "cgroup.procs").write_text(str(pid))
        yield f"a cgroup with {quota} us in every {period} us"
    finally:
        for member in (group / "cgroup.procs").read_text().split():
            with contextlib.suppress(ProcessLookupError):
                (home / "cgroup.procs").write_text(member)
        group.rmdir()


@contextlib.contextmanager
def _duty_cycle(pid: int, share: float) -> Iterator[str]:
    period = max(0.005, 0.0005 / share)
    # A pidfd keeps the signals from reaching another process if the pid is reused.
    process = os.pidfd_open(pid)
    done = threading.Event()

    def cycle() -> None:
        with contextlib.suppress(ProcessLookupError):
            while not done.is_set():
                began = time.monotonic()
                time.sleep(period * share)
                signal.pidfd_send_signal(process, signal.SIGSTOP)
                # If the process ran longer than planned, the pause grows to keep its share.
                done.wait(min(10 * period, (time.monotonic() - began) / share) * (1 - share))
                signal.pidfd_send_signal(process, signal.SIGCONT)

    thread = threading.Thread(target=cycle, daemon=True)
    thread.start()
    try:
        yield f"SIGSTOP and SIGCONT, {period * share * 1e6:.0f} us in every {period * 1e6:.0f} us"
    finally:
        done.set()
        thread.join()
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(process, signal.SIGCONT)
        os.close(process)
