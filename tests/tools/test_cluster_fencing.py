"""A node that is cut off, and one that is paused, never grant a floor that another node has taken over.

The test runs this file as a program in namespaces of its own: a network for etcd and the radios, and one for each node.
"""

import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from fleet import Fleet, write_crews

from rigs import harness
from rigs.cluster import Cluster, Etcd, is_balanced

HUB = "10.77.0.254"
CREWS = 24


def test_a_group_never_has_two_owners(tool, tmp_path):
    folders = [Path(tool(name)).parent for name in ("etcd", "ip", "nft")]
    environment = os.environ | {
        "MUSTER_BIN": str(harness.muster_binary()),
        "PYTHONPATH": str(harness.ROOT / "tuning"),
        "PATH": os.pathsep.join([os.environ["PATH"], *map(str, folders)]),
    }
    # All that starts in the process namespace ends with it.
    apart = [tool("unshare"), "--map-root-user", "--net", "--mount-proc", "--pid", "--kill-child"]
    subprocess.run([*apart, sys.executable, __file__, tmp_path], env=environment, check=True, timeout=300)


def run(command, text=None):
    subprocess.run(command.split(), input=text, text=True, check=True)


def lay_out(hosts):
    run("mount -t tmpfs tmpfs /run")
    for command in ["link set lo up", "link add hub type bridge", f"addr add {HUB}/24 dev hub", "link set hub up"]:
        run(f"ip {command}")
    for name, host in hosts.items():
        run(f"ip netns add {name}")
        run(f"ip link add to-{name} up master hub type veth peer name eth0 netns {name}")
        for command in ["link set lo up", f"addr add {host}/24 dev eth0", "link set eth0 up"]:
            run(f"ip -n {name} {command}")


def cut_off(node):
    """Cuts a node off from etcd and the other nodes. Radios still reach it, so it could still grant the floor."""
    chains = (
        f"chain {hook} {{ type filter hook {hook} priority 0; ip protocol tcp drop; }}" for hook in ("input", "output")
    )
    run(f"ip netns exec {node.name} nft -f -", "table ip cut {\n" + "\n".join(chains) + "\n}\n")


def owners(crew):
    """The hosts that granted this crew the floor, in order, with consecutive grants by one host merged."""
    return [host for host, _ in itertools.groupby(host for _, host in crew.grants)]


def lose_and_regain(fleet, nodes, node, lose, regain, what):
    """The callers of the node's groups keep asking every server that they have known for the floor."""
    host = node.sip[0]
    crews = [crew for crew in fleet.crews if crew.caller.floor_addresses[-1][0] == host]
    assert crews
    for crew in crews:
        crew.grants.clear()
    fleet.talk(crews)
    # Let grants in flight arrive, or one sent before the pause would look like a grant after it.
    fleet.run_for(0.2)
    lose()
    lost = time.monotonic()
    fleet.periodic_tasks.append(
        lambda: [crew.caller.press(floor) for crew in crews for floor in crew.caller.floor_addresses]
    )
    fleet.until(lambda: all(len(owners(crew)) > 1 for crew in crews), "other nodes to grant the floor")
    fleet.run_for(0.5)
    last = max(at for crew in crews for at, by in crew.grants if by == host) - lost
    first = min(at for crew in crews for at, by in crew.grants if by != host) - lost
    print(f"{what}: {len(crews)} groups; last grant by the node at {last:.2f} s, first by another at {first:.2f} s")
    assert last < first

    regain()
    fleet.until(
        lambda: all(crew.caller.floor_addresses[-1][0] == host == owners(crew)[-1] for crew in crews), "its return"
    )
    fleet.until(lambda: is_balanced(nodes), every=0.1)
    fleet.periodic_tasks.clear()
    for crew in crews:
        assert [by == host for by in owners(crew)] == [True, False, True], (crew.name, owners(crew))
    assert "this node has been evicted" in node.child.output()
    fleet.talk(fleet.crews)
    return last


def main(folder):
    hosts = {name: f"10.77.0.{number}" for number, name in enumerate("abc", 1)}
    lay_out(hosts)
    write_crews(folder, CREWS)
    with Cluster(folder, Etcd("etcd", folder, HUB)) as cluster:
        for name, host in hosts.items():
            cluster.add(name, host=host, wrapper=["ip", "netns", "exec", name])
        _, paused, cut = nodes = cluster.start()
        with Fleet(nodes, CREWS, HUB) as fleet:
            fleet.sign_on(fleet.crews)
            fleet.affiliate(fleet.crews)
            fleet.establish(fleet.crews)
            fleet.until(lambda: cluster.etcd.count("muster/calls/") >= 3 * CREWS, "the checkpoints")

            def heal():
                run(f"ip netns exec {cut.name} nft delete table ip cut")

            granted_until = lose_and_regain(fleet, nodes, cut, lambda: cut_off(cut), heal, "partition")
            assert granted_until > 0, "the radios did not reach the node that was cut off"
            fleet.run_for(0.5)
            pause, resume = (lambda: paused.signal(signal.SIGSTOP)), (lambda: paused.signal(signal.SIGCONT))
            lose_and_regain(fleet, nodes, paused, pause, resume, "pause")
            fleet.end(fleet.crews)
            assert fleet.faults == []


if __name__ == "__main__":
    main(Path(sys.argv[1]))
