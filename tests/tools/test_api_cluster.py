"""Any node's API shows and controls the calls of the whole cluster."""

import signal

from admin_rig import Site, eventually, path, site_fixture  # noqa: F401

from rigs.cluster import Etcd
from rigs.mcptt_site import uri

GROUPS = [f"patrol-{number}" for number in range(24)]


def test_any_node_shows_and_ends_the_calls_of_all(site, tool, tmp_path):
    etcd = Etcd(tool("etcd"), tmp_path)
    etcd.start()
    site.callback(etcd.stop)
    (tmp_path / "b").mkdir()
    other = site.enter_context(Site(tmp_path / "b"))
    other.radios = site.radios
    eventually(etcd.is_ready)
    for name, node in (("a", site), ("b", other)):
        for group in GROUPS:
            node.group(group, ["engine", "chief"])
        node.start(more=f'[cluster]\netcd = ["{etcd.url}"]\nnode = "{name}"')
    site.callback(site.server.stop, signal.SIGKILL)

    def slots():
        return [node.api.metrics()["muster_cluster_slots"] for node in (site, other)]

    eventually(lambda: sum(shares := slots()) == 4096 and min(shares) > 2000)
    assert site.api.send("PUT", path("trace"), {"subjects": [uri("chief")]}).status == 200
    for group in GROUPS:
        site.radios.call(group=group, indication="emergency")
    assert all(node.api.metrics()["muster_sessions"] > 0 for node in (site, other))
    status, sessions = other.api.get("status"), site.api.all("sessions", limit=5)
    assert (status["gauges"]["sessions"], status["emergencies"], len(other.api.all("emergencies"))) == (24, 24, 24)
    assert [session["group"] for session in sessions] == [uri(group) for group in reversed(GROUPS)]
    assert eventually(lambda: other.api.get("history")["samples"])[-1]["load"][3] >= 0

    for session in sessions:
        assert other.api.get("sessions", session["id"])["session"]["group"] == session["group"]
        assert site.api.send("DELETE", path("sessions", session["id"])).status == 204
    calls = site.records(24)
    assert other.api.all("calls", limit=5) == calls
    assert {call["id"] for call in calls} == {session["id"] for session in sessions}
    assert {call["node"] for call in calls} == {"a", "b"}
    capture = other.api.send("GET", path("trace.pcap")).body
    assert all(f"{uri(group)}<".encode() in capture for group in GROUPS)
    other.server.stop(signal.SIGKILL)
