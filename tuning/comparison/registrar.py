"""Authenticated re-registrations a second, and the memory that an idle TLS client takes."""

from __future__ import annotations

import contextlib
import resource
import subprocess
import time
from pathlib import Path

from comparison.capacity import in_most, rate_row
from comparison.contenders import PEERS, Contender, Name, in_rounds, registrar
from comparison.table import Incomplete, Plan, Row, Series
from rigs import generator
from rigs.harness import LOOPBACK, Child
from rigs.proxy_load import memory_bytes

USERS = 10_000
# Muster answers once a write is on disk, so it needs many under way to fill a commit.
IN_FLIGHT = 256
# The first clients make a server set up what all share, so only the later ones are counted.
FIRST_CLIENTS, COUNTED_CLIENTS = 100, 1000
SETTLING = 0.5


def registrations(plan: Plan) -> list[Row]:
    users, in_flight = (200, 2) if plan.is_small else (USERS, IN_FLIGHT)

    def measure(name: Name) -> generator.Result:
        load = [f"--in-flight={in_flight}", f"--users={users}", f"--sources={users}"]
        load += [f"--most={users}"] if plan.is_small else []
        with registrar(plan, name, users) as contender:
            result = contender.offer(*load, mode="register", length=2).result
        if result.completed < 0.99 * result.offered:
            raise Incomplete(f"{name} lost registrations: {result}")
        return result

    found = in_rounds(plan, PEERS, measure)
    ours = Series("Muster, to disk", [result.rate for result in found["Muster"]])
    theirs = Series("Kamailio, in memory", [result.rate for result in found["Kamailio"]])
    limited = [in_most(result.generator_was_limit for result in found[name]) for name in PEERS]
    return [rate_row("Authenticated re-registrations", "a second", [ours, theirs], limited, 2)]


def make_identity(folder: Path) -> tuple[Path, Path]:
    """A self-signed P-256 certificate for the loopback address, and its key."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-days", "1", "-subj", "/CN=server", "-addext", f"subjectAltName=IP:{LOOPBACK}"]
    command += ["-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*command, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return certificate, key


def idle_clients(contender: Contender, certificate: Path, first: int, count: int, hold: float) -> Child:
    """Returns once they have all registered."""
    command: list[str | Path] = [generator.binary(contender.plan.profile), "idle-tls", f"{LOOPBACK}:{contender.port}"]
    command += [f"--ca={certificate}", f"--first-user={first}", f"--users={count}", f"--hold={hold}"]
    clients = Child(command, certificate.with_name(f"clients-{first}.log"))
    while '"completed"' not in clients.output():
        if clients.process.poll():
            raise Incomplete(f"{contender.label} did not take all clients: {clients.output()}")
        time.sleep(0.02)
    return clients


def tls_memory(plan: Plan) -> list[Row]:
    first, counted = (5, 50) if plan.is_small else (FIRST_CLIENTS, COUNTED_CLIENTS)
    # The servers and the generator inherit this, and each needs a file for every client.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 1 << 16), most_files))

    def measure(name: Name) -> float:
        with contextlib.ExitStack() as stack:
            certificate, key = make_identity(stack.enter_context(plan.workspace()))
            contender = stack.enter_context(registrar(plan, name, first + counted, (certificate, key)))
            stack.enter_context(idle_clients(contender, certificate, 0, first, 300))
            time.sleep(SETTLING)
            before = memory_bytes(contender.server)
            clients = stack.enter_context(idle_clients(contender, certificate, first, counted, 2 * SETTLING))
            time.sleep(SETTLING)
            each = (memory_bytes(contender.server) - before) / counted
            if clients.wait(30) != 0:
                raise Incomplete(f"{name} did not keep all clients: {clients.output()}")
        print(f"{contender.label:20} {counted} idle clients, {each:,.0f} bytes each", flush=True)
        return each / 1024

    # One round is enough, since memory does not depend on how busy the machine is.
    ours, theirs = (Series(name, [measure(name)]) for name in PEERS)
    return [Row("Memory an idle, registered TLS client", "KiB", ours, theirs, at_most=0.25)]
