"""Starts each side of a comparison on the server's core, and offers it the generator's load."""

from __future__ import annotations

import contextlib
import hashlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from comparison import baseline
from comparison.table import Plan
from rigs import generator, kamailio
from rigs.generator import DOMAIN, PASSWORD
from rigs.harness import LOOPBACK, TARGET, Child, free_port, muster
from rigs.proxy_load import cpu_seconds, proxy_config

Name = Literal["Muster", "Kamailio", "baseline"]
PEERS: tuple[Name, ...] = ("Muster", "Kamailio")
# At 100 requests a second from each, these addresses may place 136,000 calls a second.
SOURCES = 4096
# They register from one address, within its burst of 200 requests.
CALLEES = 16

Side = TypeVar("Side")
Measured = TypeVar("Measured")


def in_rounds(plan: Plan, sides: Sequence[Side], measure: Callable[[Side], Measured]) -> dict[Side, list[Measured]]:
    """Measures the sides in turn, so that noise on the machine affects all alike."""
    rounds = [[measure(side) for side in sides] for _ in range(plan.rounds)]
    return {side: [each[index] for each in rounds] for index, side in enumerate(sides)}


@dataclass(frozen=True)
class Trial:
    result: generator.Result
    server_cpu_seconds: float

    @property
    def cpu_us_per_call(self) -> float:
        return self.server_cpu_seconds / self.result.completed * 1e6


@dataclass(frozen=True)
class Contender:
    """A running server, and the generator's options for reaching it."""

    plan: Plan
    label: str
    server: Child
    port: int
    options: Sequence[str] = ()

    def offer(self, *load: str, mode: str = "calls", length: float = 1) -> Trial:
        """`length` is a multiple of the plan's time for a trial."""
        seconds, before = f"--seconds={length * self.plan.trial_seconds}", cpu_seconds(self.server)
        patience = ["--timeout=10"] if self.plan.is_small else []
        result = generator.run(self.plan.profile, mode, self.port, *self.options, seconds, *load, *patience)
        trial = Trial(result, cpu_seconds(self.server) - before)
        print(f"{self.label:20} {load[0].removeprefix('--'):14}{result}", flush=True)
        return trial


@contextlib.contextmanager
def proxy(plan: Plan, name: Name, transport: str = "udp", cores: Sequence[int] = ()) -> Iterator[Contender]:
    """A proxy between a trusted caller and one next hop. Muster has a shard for each of `cores`, if any are given."""
    port, callee_port, core = free_port(), free_port(), plan.server_core
    options = [f"--callee-port={callee_port}", *(["--tcp"] if transport == "tcp" else [])]
    config = proxy_config(port, callee_port, plan.gather, transport, shards=len(cores) or 1)
    with plan.workspace() as folder:
        if name == "Muster":
            start = muster(folder, config, under=["taskset", "--cpu-list", ",".join(map(str, cores or [core]))])
        elif name == "Kamailio":
            start = kamailio.kamailio(folder, port, callee_port, plan.tuning, core, transport, defines=["FULL_RATE"])
        else:
            with muster(folder, config, core):
                one_call = ["--in-flight=1", "--most=1", "--timeout=5", f"--record={folder / 'call'}"]
                generator.run(plan.profile, "calls", port, *options, *one_call)
            script = baseline.proxy_script(callee_port, *baseline.recorded(folder / "call"))
            start = baseline.running(folder, transport, port, plan.gathers, script, core)
            options.append("--replayed")
        with start as server:
            yield Contender(plan, f"{name}, {transport}", server, port, options)


@contextlib.contextmanager
def registrar(plan: Plan, name: Name, users: int, identity: tuple[Path, Path] | None = None) -> Iterator[Contender]:
    """A registrar and proxy that trusts nobody. With the certificate and key in `identity`, it listens for TLS."""
    port, transport = free_port(), "tls" if identity else "udp"
    TARGET.mkdir(parents=True, exist_ok=True)
    # The system's temporary folder may be in memory, and Muster's store must be on a disk.
    with plan.workspace() as folder, tempfile.TemporaryDirectory(prefix="store-", dir=TARGET) as store:
        if name == "Muster":
            (folder / "users").write_text("".join(map(account, range(users))))
            config = f"""
                [sip]
                listen = ["{transport}:{LOOPBACK}:{port}"]
                shards = 1
                trusted = []
                {f'gather = "{plan.gather}"' if plan.gather else ""}
                [registrar]
                domain = "{DOMAIN}"
                users = "users"
                [store]
                path = "{store}/state"
            """
            config += '[tls]\ncertificate = "{}"\nkey = "{}"\n'.format(*identity) if identity else ""
            start = muster(folder, config, plan.server_core)
        else:
            defines = [f'DOMAIN="{DOMAIN}"', f'PASSWORD="{PASSWORD}"']
            defines += [f'CERTIFICATE="{identity[0]}"', f'KEY="{identity[1]}"'] if identity else []
            start = kamailio.kamailio(
                folder, port, 0, plan.tuning, plan.server_core, transport, kamailio.REGISTRAR_CONFIG, defines
            )
        with start as server:
            yield Contender(plan, f"{name}, {transport}", server, port)


def account(number: int) -> str:
    digest = hashlib.md5(f"user{number}:{DOMAIN}:{PASSWORD}".encode()).hexdigest()
    return f"user{number}:{DOMAIN}:{digest}\n"


@contextlib.contextmanager
def proxy_for_untrusted(plan: Plan, name: Name) -> Iterator[Contender]:
    """A proxy through which many untrusted addresses call registered users."""
    with registrar(plan, name, CALLEES) as started:
        options = [f"--callee-port={free_port()}", f"--users={CALLEES}", f"--sources={SOURCES}"]
        yield Contender(plan, f"{name}, untrusted", started.server, started.port, options)
