"""A real etcd, and nodes of one cluster around it. etcd's and the API's JSON is typed as Any."""

from __future__ import annotations

import base64
import contextlib
import json
import signal
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from rigs import harness
from rigs.harness import LOOPBACK
from rigs.ims_core import DOMAIN

TIMEOUT = 60
SLOTS = 4096
TOKEN = "a-token-for-the-cluster-tests"
# No proxy from the environment may come between us and our own servers.
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
T = TypeVar("T")


def until(condition: Callable[[], T], what: str = "a condition") -> T:
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def encode(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def below(prefix: str) -> dict[str, str]:
    """The etcd range of all keys that start with `prefix`."""
    return {"key": encode(prefix), "range_end": encode(prefix[:-1] + chr(ord(prefix[-1]) + 1))}


class Etcd:
    def __init__(
        self, program: str, folder: Path, host: str = LOOPBACK, scheme: str = "http", options: Sequence[str | Path] = ()
    ) -> None:
        self.port, self.folder, self.runs, self.opener = harness.free_port(2), folder, 0, OPENER
        self.url, peers = f"{scheme}://{host}:{self.port}", f"http://{LOOPBACK}:{self.port + 1}"
        self.name = f"etcd-{self.port}"
        self.command: list[str | Path] = [program, "--name", self.name, "--data-dir", folder / self.name, *options]
        self.command += ["--listen-client-urls", self.url, "--advertise-client-urls", self.url]
        self.command += ["--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers]
        self.as_member = f"{self.name}={peers}"

    def start(self, members: Sequence[Etcd] = ()) -> None:
        self.runs += 1
        everybody = ",".join(member.as_member for member in members or [self])
        log = self.folder / f"{self.name}.{self.runs}.log"
        self.child = harness.Child([*self.command, "--initial-cluster", everybody], log)

    def is_ready(self) -> bool:
        assert self.child.process.poll() is None, self.child.output()
        with contextlib.suppress(OSError):
            return bool(self.call("kv/range", {"key": encode("-")}))
        return False

    def stop(self) -> None:
        self.child.stop(signal.SIGKILL)

    def open(self, path: str, body: object) -> Any:
        return self.opener.open(f"{self.url}/v3/{path}", json.dumps(body).encode(), TIMEOUT)

    def call(self, path: str, body: object) -> Any:
        with self.open(path, body) as reply:
            return json.load(reply)

    def count(self, prefix: str) -> int:
        return int(self.call("kv/range", {**below(prefix), "count_only": True}).get("count", 0))

    def records(self) -> dict[str, Any]:
        """Each node's membership record in etcd, by node name."""
        entries = self.call("kv/range", below("muster/live/nodes/")).get("kvs", [])
        decoded = ((base64.b64decode(entry["key"]).decode(), base64.b64decode(entry["value"])) for entry in entries)
        return {key.rpartition("/")[2]: json.loads(value) for key, value in decoded}


class Node:
    def __init__(
        self,
        folder: Path,
        name: str,
        etcd_urls: list[str],
        host: str = LOOPBACK,
        wrapper: Sequence[str] = (),
        shards: int = 1,
        mcptt: str = "",
        more: str = "",
    ) -> None:
        """`wrapper` is a command prefix, and `more` is TOML to append. Without `etcd_urls` it runs as a single node."""
        self.folder, self.name, self.wrapper, self.runs = folder, name, wrapper, 0
        port = harness.free_port(2)
        self.sip, self.admin = (host, port), f"http://{host}:{port + 1}"
        self.config = folder / f"{name}-{port}.toml"
        cluster = f'[cluster]\netcd = {etcd_urls}\nnode = "{name}"' if etcd_urls else ""
        # The long overload delays keep a stall on a busy test machine from making the node refuse calls.
        self.config.write_text(f"""\
[sip]
listen = ["udp:{host}:{port}", "tcp:{host}:{port}"]
trusted = ["{host.rpartition(".")[0]}.0/24"]
shards = {shards}
pin = false
[overload]
target_delay = "1m"
max_delay = "1m"
[mcptt]
domain = "{DOMAIN}"
groups = "groups"
{mcptt}
[floor]
t4 = "infinite"
[media]
address = "{host}"
ports = "any"
[admin]
listen = "{host}:{port + 1}"
token = "{TOKEN}"
[store]
path = "state-{name}-{port}"
{cluster}
{more}
""")

    def start(self) -> None:
        self.runs += 1
        command: list[str | Path] = [*self.wrapper, harness.muster_binary(), "serve", "--config", self.config]
        self.child = harness.Child(command, self.config.with_suffix(f".{self.runs}.log"))

    def kill(self) -> None:
        if self.runs:
            self.child.stop(signal.SIGKILL)

    def signal(self, number: int) -> None:
        self.child.process.send_signal(number)

    def has_stopped(self) -> bool:
        return self.child.process.poll() is not None

    def is_ready(self) -> bool:
        assert not self.has_stopped(), self.child.output()
        return "ready:" in self.child.output()

    def http(self, path: str, method: str = "GET", body: str = "") -> tuple[int, str]:
        """Sends a request to the node's admin listener, and returns the status and the body."""
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/xml"}
        request = urllib.request.Request(self.admin + path, body.encode() or None, headers, method=method)
        try:
            with OPENER.open(request, timeout=TIMEOUT) as reply:
                return reply.status, reply.read().decode(errors="surrogateescape")
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.read().decode()

    def status(self) -> Any:
        return self.get("status")

    def get(self, route: str) -> Any:
        return json.loads(self.http(f"/api/v1/{route}")[1])

    def members(self) -> dict[str, Any]:
        return {member["name"]: member for member in self.status()["cluster"]["members"]}


class Cluster(contextlib.ExitStack):
    def __init__(self, folder: Path, *members: Etcd) -> None:
        super().__init__()
        self.folder, self.members, self.etcd = folder, members, members[0]
        self.nodes: list[Node] = []
        (folder / "groups").mkdir(exist_ok=True)

    def __enter__(self) -> Cluster:
        for member in self.members:
            member.start(self.members)
            self.callback(member.stop)
        return self

    def add(self, name: str, etcd_urls: list[str] | None = None, **options: Any) -> Node:
        node = Node(self.folder, name, [self.etcd.url] if etcd_urls is None else etcd_urls, **options)
        self.callback(node.kill)
        self.nodes.append(node)
        return node

    def start(self) -> list[Node]:
        until(self.etcd.is_ready, "etcd")
        for node in self.nodes:
            node.start()
        for node in self.nodes:
            until(node.is_ready, f"node {node.name}")
        until(lambda: is_balanced(self.nodes), "an even share of the slots")
        return self.nodes


def is_balanced(nodes: Sequence[Node]) -> bool:
    """Whether these nodes own all the slots in about equal shares, and each has a link to the others."""
    for node in nodes:
        shares = [member["slots"] for member in node.members().values() if member["state"] == "up" and member["linked"]]
        if len(shares) != len(nodes) or sum(shares) != SLOTS or max(shares) - min(shares) > SLOTS // 20:
            return False
    return True
