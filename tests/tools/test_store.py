"""The durable store, through a real server that is killed, damaged and starved of disk."""

import contextlib
import random
import resource
import subprocess
import threading

import pytest

from rigs import harness, ims_core
from rigs.ims_core import Core, header, status

USERS = [f"user-{number}" for number in range(20)]
GROUPS = [f"group-{number}" for number in range(10)]


class Service:
    def __init__(self, folder):
        self.folder, self.port, self.core_port = folder, harness.free_port(), harness.free_port()
        self.database = folder / "state" / "facts.redb"
        (folder / "groups").mkdir()
        for group in GROUPS:
            (folder / "groups" / f"{group}.xml").write_text(ims_core.group_document(group, USERS))

    @contextlib.contextmanager
    def running(self):
        config = (
            f'[sip]\nlisten = "udp:127.0.0.1:{self.port}"\nshards = 2\n[media]\nports = "any"\n'
            f'[mcptt]\ndomain = "{ims_core.DOMAIN}"\n[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n'
        )
        core = Core(self.port, self.core_port)
        with core.socket, harness.muster(self.folder, config) as server:
            yield server, core

    def fill(self):
        with self.running() as (_, core):
            assert {status(response) for response in core.pipeline(map(core.register, USERS))} == {200}
            assert {status(response) for response in core.pipeline(core.publish(u, GROUPS[:1]) for u in USERS)} == {200}

    def refusal(self):
        """Starts a server that must refuse its store and leave it as it is."""
        contents = {path: path.read_bytes() for path in self.database.parent.iterdir()}
        command = [harness.muster_binary(), "serve", "--config", self.folder / "muster.toml"]
        result = subprocess.run(command, capture_output=True, text=True, timeout=30)
        assert result.returncode == 1, result.stderr
        assert {path: path.read_bytes() for path in self.database.parent.iterdir()} == contents
        return result.stderr


@pytest.fixture
def service(tmp_path):
    service = Service(tmp_path)
    service.fill()
    return service


def test_every_acknowledged_affiliation_survives_a_hundred_kills(service):
    """Each user keeps changing its list. After a kill it must have the last one acknowledged, or the one in flight."""
    chance = random.Random(6)
    allowed = {user: [set(GROUPS[:1])] for user in USERS}
    acknowledged = 0
    for kills in range(101):
        with service.running() as (server, core):
            for user in USERS:
                groups = core.groups_of(user)
                assert groups in allowed[user], f"{user}, after {kills} kills"
                allowed[user] = [groups]
            if kills == 100:
                break

            def change(user, core=core):
                allowed[user].append(set(chance.sample(GROUPS, 3)))
                core.send(core.publish(user, allowed[user][-1]))

            killer = threading.Timer(chance.uniform(0, 0.05), server.process.kill)
            for user in USERS:
                change(user)
            # The clock starts at the first 200, so that a slow disk cannot leave a round with none.
            response = core.receive()
            killer.start()
            core.socket.settimeout(0.05)
            while response or server.process.poll() is None:
                with contextlib.suppress(TimeoutError, ConnectionRefusedError):
                    answered, response = response, ""
                    if answered:
                        assert status(answered) == 200, answered
                        user = header(answered, "From").split(":")[1].partition("@")[0]
                        allowed[user] = allowed[user][-1:]
                        acknowledged += 1
                        change(user)
                    response = core.receive()
            killer.join()
    assert acknowledged >= 100


def test_a_newer_store_is_refused_and_untouched(service):
    (service.database.parent / "format").write_text("muster-store 3\n")
    assert "a newer Muster wrote it in format 3" in service.refusal()


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 8],
        lambda whole: bytes(512) + whole[512:],
        lambda whole: whole.replace(b"group-0", b"group-9"),
    ],
    ids=["empty", "cut short", "no header", "changed record"],
)
def test_a_damaged_store_is_refused_and_untouched(service, damage):
    service.database.write_bytes(damage(service.database.read_bytes()))
    assert "it is damaged" in service.refusal()


def test_two_servers_cannot_share_a_store(service):
    with service.running():
        assert "another server is using it" in service.refusal()


def test_when_the_disk_takes_no_more_changes_are_refused_and_calls_go_on(service):
    with service.running() as (server, core):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
        for _ in range(2):
            assert [status(response) for response in core.pipeline([core.publish(USERS[0], GROUPS[1:2])])] == [500]
        assert core.groups_of(USERS[0]) == set(GROUPS[:1])
        assert core.call(USERS[0], GROUPS[0], len(USERS) - 1) == 200
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert [status(response) for response in core.pipeline([core.publish(USERS[1], GROUPS[:2])])] == [200]
        assert "the store cannot be written" in server.output()
    with service.running() as (_, core):
        assert [core.groups_of(user) for user in USERS[:2]] == [set(GROUPS[:1]), set(GROUPS[:2])]
