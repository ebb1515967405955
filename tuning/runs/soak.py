"""Checks for leaks under a long mixed load with packet loss.

It runs in a network namespace of its own.
Exits with 1 if memory or descriptors grow, if anything is left once the load has ended, or if a kind of load
did not take place. It needs root, nft and SIPp.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import signal
import socket
import statistics
import subprocess
import sys
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from rigs import harness, proxy_load
from rigs import mcptt_load as load
from rigs.harness import LOOPBACK, Child
from rigs.mcptt_sipp import Sipp
from rigs.mcptt_site import configuration, write_group

SIP, ADMIN, RADIOS, MEMBERS, CALLEE = 5060, 8080, 5070, 5072, 5074
TOKEN = "a-token-for-the-soak"
GROUPS = 200
# Packet loss leaves calls half ended. The server clears them by the session timer, subscription expiry or timer C.
SESSION_SECONDS = 90
SETTLE_SECONDS = 400
TRANSIENT = ["sessions", "legs", "client_calls", "dialogs", "subscriptions", "proxied_requests", "transactions"]
TRANSIENT += ["finished_transactions", "connections", "bindings"]
MUST_HAPPEN = ["calls_answered", "packets_forwarded", "requests_proxied", "emergencies", "registrations"]
MUST_HAPPEN += ["retransmissions", "checkpoints"]
# The most that median memory may grow from the run's second quarter to its last. The first quarter is warm-up.
MEMORY_GROWTH = 1.05
# A call that loss has stalled keeps its connection for a while.
DESCRIPTOR_SWING = 10


@dataclass
class Sample:
    kibibytes: int
    descriptors: int


def enter_namespace(loss: int) -> None:
    """Restarts this script in a loopback-only network namespace that drops packets, except on the admin port."""
    if sys.argv[-1] != "--inside":
        os.environ["MUSTER_BIN"] = str(harness.muster_binary())
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.orig_argv[1:], "--inside"])
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("this is not a new network namespace")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    rules = f"""table inet soak {{ chain lossy {{
        type filter hook input priority 0
        tcp sport {ADMIN} accept
        tcp dport {ADMIN} accept
        counter
        numgen random mod 100 < {loss} counter drop
    }}; }}"""
    subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)


def packets_seen_and_dropped() -> list[int]:
    listed = json.loads(subprocess.check_output(["nft", "--json", "list", "table", "inet", "soak"]))
    parts = [part for item in listed["nftables"] for part in item.get("rule", {}).get("expr", [])]
    return [part["counter"]["packets"] for part in parts if "counter" in part]


def metrics() -> dict[str, float]:
    """The server's metrics, summed over labels, and named without `muster_` and `_total`."""
    request = urllib.request.Request(f"http://{LOOPBACK}:{ADMIN}/metrics", headers={"Authorization": f"Bearer {TOKEN}"})
    totals: dict[str, float] = {}
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as page:
        for line in page.read().decode().splitlines():
            if line.startswith("muster_"):
                series, _, value = line.rpartition(" ")
                name = series.partition("{")[0].removeprefix("muster_").removesuffix("_total")
                totals[name] = totals.get(name, 0) + float(value)
    return totals


def sample(server: Child) -> Sample:
    """Counts descriptors and anonymous memory. File-backed pages are left out: they vary with the machine's load."""
    process = Path(f"/proc/{server.process.pid}")
    kibibytes = int((process / "status").read_text().split("RssAnon:")[1].split()[0])
    return Sample(kibibytes, len(list((process / "fd").iterdir())))


def write_site(folder: Path) -> str:
    for prefix in ("a-talk", "b-urgent"):
        for number in range(GROUPS):
            write_group(folder, f"{prefix}-{number}", [f"{prefix}-{number}-{member}" for member in range(3)])
    mcptt = f'session_expires = "{SESSION_SECONDS}s"\ntng2 = "5s"'
    config = configuration(SIP, {"a-talk": RADIOS, "b-urgent": MEMBERS}, shards=2, sip="pin = false", mcptt=mcptt)
    listener = f'"udp:{LOOPBACK}:{SIP}"'
    return config.replace(listener, f"{listener}, {listener.replace('udp', 'tcp')}") + (
        f'[[route]]\ndomain = "callee.example"\nnext_hop = "udp:{LOOPBACK}:{CALLEE}"\n'
        f'[admin]\nlisten = "{LOOPBACK}:{ADMIN}"\ntoken = "{TOKEN}"\n'
        '[[user]]\nname = "phone"\npassword = "secret"\n'
    )


def start_load(stack: contextlib.ExitStack, folder: Path, rate: float, seconds: int) -> None:
    """Each kind of load has `rate` calls a second, and stops by itself."""
    calls, loss_options = round(rate * seconds), ["-recv_timeout", "40s", "-default_behaviors", "all,-abortunexp"]

    def answer(scenario: str, port: int) -> None:
        sipp = Sipp(scenario, folder / scenario, loss_options, calls=10 * calls, seconds=seconds + 60, port=port)
        stack.enter_context(sipp).wait_until_listening()

    def place(scenario: str, options: list[str], callers: load.Callers = ()) -> None:
        pace = [f"{LOOPBACK}:{SIP}", "-r", str(calls), "-rp", f"{seconds}s", "-l", str(calls), *loss_options, *options]
        own = folder / "".join([scenario, *options[:2]])
        stack.enter_context(Sipp(scenario, own, pace, calls=calls, seconds=seconds + 60, callers=callers))

    answer("member-load", MEMBERS)
    answer("proxy-callee", CALLEE)
    place("proxy-caller", [])
    place("proxy-caller", ["-t", "tn", "-max_socket", "500"])
    place("caller-emergency", ["-d", "1000"], [(f"b-urgent-{n}", f"b-urgent-{n}-0") for n in range(GROUPS)])
    place("client-registers", ["-s", "phone", "-au", "phone", "-ap", "secret", "-key", "expires", "60"])
    talk = ["--rate", str(rate), "--duration", f"{seconds}s", "--talk", "400ms"]
    command: list[str | Path] = [harness.muster_binary(), "load", "--config", folder / "muster.toml", *talk]
    stack.enter_context(Child(command, folder / "load.log"))


def run(folder: Path, rate: float, seconds: int) -> list[str]:
    """Prints the figures, and returns what went wrong."""
    with harness.muster(folder, write_site(folder)) as server:
        idle, samples, began = sample(server), [], time.monotonic()
        with contextlib.ExitStack() as stack:
            start_load(stack, folder, rate, seconds)
            for step in range(1, 121):
                time.sleep(max(0, began + step * seconds / 120 - time.monotonic()))
                samples.append(sample(server))
                if step % 4 == 0:
                    server.process.send_signal(signal.SIGHUP)
                    print(f"{time.monotonic() - began:6.0f} s {samples[-1]} sessions={metrics()['sessions']:.0f}")
        ended = time.monotonic()
        while any(map(metrics().__getitem__, TRANSIENT)) and time.monotonic() < ended + SETTLE_SECONDS:
            time.sleep(2)
        left, last, cpu = metrics(), sample(server), proxy_load.cpu_seconds(server)
        print(f"After {time.monotonic() - ended:.0f} s more: {last}. At the start: {idle}. Server CPU: {cpu:.0f} s")

    quarters = [samples[start : start + 30] for start in range(0, 120, 30)]
    memory = [statistics.median(one.kibibytes for one in quarter) for quarter in quarters]
    descriptors = [statistics.median(one.descriptors for one in quarter) for quarter in quarters]
    seen, dropped = packets_seen_and_dropped()
    print(f"Medians by quarter: {memory} KiB, {descriptors} descriptors")
    print(f"Dropped {dropped} of {seen} packets ({dropped / seen:.1%})")
    print(", ".join(f"{left[name]:.0f} {name}" for name in MUST_HAPPEN))

    faults = [f"{left[name]:.0f} {name} are left" for name in TRANSIENT if left[name]]
    faults += [f"there were no {name}" for name in MUST_HAPPEN if not left[name]]
    faults += [f"{left['panics']:.0f} panics were caught"] if left["panics"] else []
    if memory[3] > memory[1] * MEMORY_GROWTH:
        faults.append("memory grew")
    if descriptors[3] > descriptors[1] + DESCRIPTOR_SWING or last.descriptors > idle.descriptors:
        faults.append("descriptors grew")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=load.positive, default=30, help="default: %(default)s")
    parser.add_argument("--rate", type=load.positive, default=2, help="of each kind a second (default: %(default)s)")
    parser.add_argument("--loss", type=load.positive, default=5, help="percent (default: %(default)s)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the documents and logs there")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    enter_namespace(args.loss)
    with load.workspace(args.keep) as folder:
        faults = run(folder, args.rate, args.minutes * 60)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0
