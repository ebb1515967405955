"""Three nodes on a real etcd: calls across a crash, a rolling restart and the loss of etcd."""

import base64
import contextlib
import json
import re
import signal
import statistics
import threading
import time

import pytest
from fleet import Fleet, radios_of, write_crews

from rigs import mcptt_site
from rigs.cluster import Cluster, Etcd, below, is_balanced, until


@pytest.fixture
def cluster(tool, tmp_path):
    with Cluster(tmp_path, Etcd(tool("etcd"), tmp_path)) as cluster:
        for name, shards in zip("abc", (1, 2, 1), strict=True):
            cluster.add(name, shards=shards)
        yield cluster


class Checkpoints:
    """Watches etcd, and notes when each checkpoint of a crew's call is first stored."""

    def __init__(self, etcd):
        self.stream = etcd.open("watch", {"create_request": below("muster/calls/")})
        self.stream.readline()
        self.lines, self.stored = [], {}
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with contextlib.suppress(Exception), self.stream:
            for line in self.stream:
                self.lines.append((time.monotonic(), line))

    def cover(self, crews):
        """Whether each crew has a checkpoint of its session, and one of each radio's call."""
        while self.lines:
            at, line = self.lines.pop(0)
            for event in json.loads(line)["result"].get("events", []):
                for number in set(re.findall(rb"(?:crew|unit)-(\d+)", base64.b64decode(event["kv"].get("value", "")))):
                    self.stored.setdefault(int(number), {}).setdefault(event["kv"]["key"], at)
        return all(len(self.stored.get(crew.number, {})) >= 3 for crew in crews)

    def lags(self, crews):
        return sorted(max(self.stored[crew.number].values()) - crew.established for crew in crews)


def test_a_killed_nodes_calls_carry_voice_again_and_no_affiliation_is_lost(cluster):
    write_crews(cluster.folder, 1100)
    *survivors, victim = nodes = cluster.start()
    with Fleet(nodes, 1100) as fleet:
        crews, latecomers = fleet.crews[:1000], fleet.crews[1000:]
        fleet.sign_on(fleet.crews)
        fleet.affiliate(crews)
        checkpoints = Checkpoints(cluster.etcd)
        fleet.establish(crews)
        fleet.until(lambda: checkpoints.cover(crews), "a checkpoint of every call")
        fleet.talk(crews)

        # The node dies while affiliations are on their way, just after some have been acknowledged.
        for radio in radios_of(latecomers):
            fleet.require(fleet.publish(radio.name, [radio.crew.name]))
        fleet.until(lambda: len(fleet.pending) <= len(latecomers), every=0.001)
        victim.kill()
        killed, fleet.nodes = time.monotonic(), survivors
        silences = [heard - killed for heard in fleet.talk(crews, killed)]

        moved = [crew for crew in crews if len(crew.caller.floor_addresses) > 1]
        lags = checkpoints.lags(crews)
        print(
            f"kill: {len(moved)} of {len(crews)} sessions moved; all carried voice after {max(silences):.2f} s; "
            f"checkpoint lag median {statistics.median(lags):.3f} s, most {lags[-1]:.3f} s"
        )
        assert len(moved) > 250
        assert max(silences) < 5
        fleet.until(lambda: not fleet.pending and is_balanced(survivors))
        everybody = radios_of(fleet.crews)
        assert fleet.affiliations(everybody) == {radio.name: {radio.crew.name} for radio in everybody}
        # These calls succeed only if the copies of the affiliations in each group's slot survived too.
        fleet.establish(latecomers)
        fleet.end(fleet.crews)
        assert fleet.faults == []
        fleet.until(lambda: cluster.etcd.count("muster/calls/") == 0, "the checkpoints to go")


class ShortCalls:
    """Each crew calls, is heard, hangs up and calls again."""

    def __init__(self, crews):
        self.crews, self.completed, self.refused, self.are_wanted = crews, 0, [], True
        for crew in crews:
            crew.call()

    def __call__(self):
        for crew in self.crews:
            if crew.outcome and crew.is_over() and self.are_wanted:
                self.completed += crew.outcome == 200
                self.refused += [crew.outcome] * (crew.outcome != 200)
                crew.call()
            elif crew.is_up() and not crew.is_ending:
                (crew.hang_up if crew.first_heard_after(crew.established) else crew.caller.press)()


def test_a_rolling_restart_under_load_fails_no_call(cluster):
    write_crews(cluster.folder, 210)
    nodes = cluster.start()
    with Fleet(nodes, 210) as fleet:
        fleet.sign_on(fleet.crews)
        fleet.affiliate(fleet.crews)
        lasting = fleet.crews[:200]
        fleet.establish(lasting)
        fleet.periodic_tasks.append(load := ShortCalls(fleet.crews[200:]))
        for node in nodes:
            node.signal(signal.SIGTERM)
            fleet.until(lambda node=node: node.http("/readyz")[0] == 503, "the node to say that it is leaving")
            fleet.nodes.remove(node)
            fleet.until(node.has_stopped, "the node to stop")
            assert node.child.process.returncode == 0
            fleet.talk(lasting)
            node.start()
            fleet.until(node.is_ready)
            fleet.nodes.append(node)
            fleet.until(lambda: is_balanced(nodes), "the node to take its share", every=0.1)
            fleet.talk(lasting)
        load.are_wanted = False
        fleet.until(lambda: all(crew.outcome and crew.is_over() for crew in load.crews), "the short calls to end")
        reinvites = sum(radio.reinvites for radio in radios_of(lasting))
        print(f"rolling restart: {reinvites} re-INVITEs on {2 * len(lasting)} legs; {load.completed} short calls")
        assert all(crew.caller.reinvites and crew.is_up() for crew in lasting)
        fleet.end(lasting)
        assert (fleet.faults, load.refused) == ([], [])
        assert load.completed > 50
        assert not any("evicted" in log.read_text() for log in cluster.folder.glob("*.log"))


def test_with_etcd_down_calls_go_on_and_changes_are_refused(cluster):
    write_crews(cluster.folder, 60)
    nodes = cluster.start()
    with Fleet(nodes, 60) as fleet:
        early, late = fleet.crews[:30], fleet.crews[30:]
        fleet.sign_on(fleet.crews)
        fleet.affiliate(fleet.crews)
        fleet.establish(early)
        cluster.etcd.stop()
        fleet.until(lambda: not any(node.status()["cluster"]["etcd_reachable"] for node in nodes))
        # After this wait the nodes' etcd leases would have expired, and the nodes must still serve.
        fleet.run_for(1)
        fleet.establish(late)
        fleet.talk(fleet.crews)
        fleet.end(early)
        assert fleet.outcome_of(fleet.publish("unit-0-0", [])) == 500
        assert nodes[0].http("/api/v1/groups/sip:crew-0@mcptt.example.org/affiliations")[0] == 200

        # Pending checkpoints are written once etcd is back, so the calls made meanwhile survive a crash.
        cluster.etcd.start()
        fleet.until(cluster.etcd.is_ready)
        fleet.until(lambda: cluster.etcd.count("muster/calls/") == 3 * len(late), "the checkpoints to catch up")
        fleet.until(lambda: is_balanced(nodes))
        assert not any(radio.reinvites for radio in radios_of(fleet.crews))
        assert fleet.outcome_of(fleet.publish("unit-0-0", [])) == 200
        fleet.nodes.pop().kill()
        fleet.talk(late)
        fleet.end(late)
        assert fleet.faults == []


def test_emergency_calls_outlive_a_machine_that_had_a_node_and_etcds_leader(tool, tmp_path):
    members = [Etcd(tool("etcd"), tmp_path) for _ in range(3)]
    for number in range(20):
        mcptt_site.write_group(tmp_path, f"crew-{number}", [f"unit-{number}-0", f"unit-{number}-1"])
    with Cluster(tmp_path, *members) as cluster:
        states = [until(member.is_ready) and member.call("maintenance/status", {}) for member in members]
        leader = next(
            it for it, state in zip(members, states, strict=True) if state["leader"] == state["header"]["member_id"]
        )
        for name in "abc":
            cluster.add(name, [leader.url, *(member.url for member in members if member is not leader)])
        *survivors, victim = nodes = cluster.start()
        with Fleet(nodes, 20) as fleet:
            fleet.sign_on(fleet.crews)
            fleet.affiliate(fleet.crews)
            fleet.establish(fleet.crews, is_emergency=True)
            fleet.until(lambda: cluster.etcd.count("muster/calls/") == 60, "the checkpoints")
            before = survivors[0].get("emergencies")["items"]
            assert len([state for state in before if state["tng2"] and state["session"]]) == 20

            # SIGSTOP imitates a loss of power: unlike a kill, it closes no connection.
            for child in (leader.child, victim.child):
                child.process.send_signal(signal.SIGSTOP)
            lost, fleet.nodes = time.monotonic(), survivors
            silence = max(fleet.talk(fleet.crews)) - lost
            print(f"a node and etcd's leader: all calls carried voice after {silence:.2f} s")
            fleet.until(lambda: is_balanced(survivors))
            # Each emergency has kept its session identity and its TNG2 deadline.
            assert survivors[0].get("emergencies")["items"] == before
            fleet.end(fleet.crews)
            assert fleet.faults == []
