"""SIPp plays MCPTT clients: straight to Muster with digest, and behind Kamailio as an IMS core."""

import contextlib
import re
import time
from pathlib import Path

import pytest
from group_stage import TIMEOUT, SippCall

from rigs import kamailio
from rigs.harness import LOOPBACK, free_port, muster, shard_counters
from rigs.mcptt_site import DOMAIN, uri, write_group

MEMBERS = ["engine", "dispatch", "ladder", "medic"]
GROUP = uri("fire")
# Not the core's address, so Muster never trusts a client.
CLIENT_HOST = "127.0.0.2"
FOR_GOOD = 2**32 - 1


class Service(contextlib.ExitStack):
    """Each step of a client is one run of SIPp, on that client's port."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.core, self.runs, self.registrations = folder, None, 0, 0
        self.ports = {user: free_port() for user in MEMBERS}

    def start(self, shards, has_core):
        write_group(self.folder, "fire", MEMBERS, minimum=2)
        self.port = free_port()
        accounts = "".join(f'[[user]]\nname = "{user}"\npassword = "secret-{user}"\n' for user in MEMBERS)
        config = f"""
            [sip]
            listen = ["udp:{LOOPBACK}:{self.port}"]
            shards = {shards}
            trusted = {[f"{LOOPBACK}/32"] if has_core else []}
            # T1 is long because SIPp fails on a retransmission, which a busy machine could otherwise cause.
            t1 = "10s"
            [dns]
            servers = ["{LOOPBACK}:{free_port()}"]
            [mcptt]
            domain = "{DOMAIN}"
            groups = "groups"
            release_when_caller_leaves = true
            [media]
            ports = "any"
            {"" if has_core else accounts}
        """
        self.server = self.enter_context(muster(self.folder, config))
        if has_core:
            behind, self.port = self.port, free_port()
            small, config = kamailio.Tuning(shared_megabytes=64), Path(__file__).with_name("ims_core.cfg")
            self.core = self.enter_context(kamailio.kamailio(self.folder, self.port, behind, small, config=config))

    def play(self, user, scenario, request_uri=f"participating@{DOMAIN}", **keys):
        options = [f"{LOOPBACK}:{self.port}", "-s", user, "-au", user, "-ap", f"secret-{user}"]
        options += ["-auth_uri", request_uri, "-nr", "-trace_msg", "-trace_logs", "-log_file", "notes.log"]
        for name, value in keys.items():
            options += ["-key", name, str(value)]
        self.runs += 1
        folder = self.folder / f"{self.runs}-{user}-{scenario}"
        sipp_call = SippCall(f"client-{scenario}", folder, options, port=self.ports[user], host=CLIENT_HOST)
        return self.enter_context(sipp_call)

    def do(self, user, scenario, **keys):
        sipp_call = self.play(user, scenario, **keys)
        sipp_call.passes()
        return sipp_call

    def register(self, user, expires=600):
        self.do(user, "registers", request_uri=DOMAIN, expires=expires)
        self.registrations += 1
        # The core answers the client before it tells Muster.
        deadline = time.monotonic() + TIMEOUT
        while self.core and self.core.output().count("REGISTER answered 200") < self.registrations:
            assert time.monotonic() < deadline, self.core.output()
            time.sleep(0.01)

    def affiliate(self, user, expires=FOR_GOOD):
        self.do(user, "affiliates", target=GROUP, expires=expires)

    def await_call(self, user):
        sipp_call = self.play(user, "answers")
        sipp_call.wait_until_listening()
        return sipp_call

    def assert_came_by_the_first_hop(self, callee):
        (log,) = callee.folder.glob("*_messages.log")
        hops = re.findall(r"(?m)^([A-Z]+) sip:.*\n(?:.+\n)*?Via: SIP/2.0/UDP ([\d.:]+)", log.read_text())
        assert set(hops) == {(method, f"{LOOPBACK}:{self.port}") for method in ("INVITE", "ACK", "BYE")}

    def counted(self, name):
        self.server.stop()
        assert self.server.process.returncode == 0, self.server.output()
        return sum(shard.get(name, 0) for shard in shard_counters(self.server))


@pytest.fixture(params=["direct-1", "direct-2", "kamailio-1", "kamailio-2"], ids="{} shards".format)
def service(request, tool, tmp_path):
    way, shards = request.param.split("-")
    tool("sipp")
    if way == "kamailio":
        tool("kamailio")
    with Service(tmp_path) as service:
        service.start(shards, has_core=way == "kamailio")
        yield service


def test_clients_register_affiliate_and_hold_a_group_call_and_a_private_call(service):
    for user in MEMBERS:
        service.register(user)
    for user in ("engine", "dispatch", "ladder"):
        service.affiliate(user)
    assert service.do("engine", "follows").logged("group") == GROUP

    dispatch, ladder, medic = map(service.await_call, ("dispatch", "ladder", "medic"))
    caller = service.do("engine", "calls-group", target=GROUP)
    for member in (dispatch, ladder):
        member.passes()
        assert [member.logged(name) for name in ("type", "caller", "group")] == ["prearranged", uri("engine"), GROUP]
        assert member.logged("session") == caller.logged("session")
        service.assert_came_by_the_first_hop(member)

    # The medic has not affiliated, so this is the first call to reach them.
    service.do("ladder", "calls-user", target=uri("medic"))
    medic.passes()
    assert [medic.logged(name) for name in ("type", "caller", "group")] == ["private", uri("ladder"), ""]
    service.assert_came_by_the_first_hop(medic)
    assert service.counted("authentication_failures") == 0


def test_a_client_that_has_withdrawn_cannot_call_the_group(service):
    service.register("engine")
    service.affiliate("engine")
    service.affiliate("engine", expires=0)
    assert service.do("engine", "refused", target=GROUP).logged("warning") == "120"
