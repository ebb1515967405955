"""A server with one group, and a SIPp for each of its members."""

import contextlib
import time

from rigs import harness, mcptt_site
from rigs.mcptt_sipp import Sipp

GROUP = "fire"
USERS = ["engine", "dispatch", "ladder", "medic"]
TIMEOUT = 30


class SippCall(Sipp):
    """One call of a scenario, whose <log> actions write name=value pairs."""

    def logged(self, name):
        """Waits for the scenario to log a value."""
        deadline = time.monotonic() + TIMEOUT
        while True:
            has_stopped = self.process.poll() is not None
            whole_lines = self.read("notes.log").rpartition("\n")[0]
            notes = dict(word.split("=", 1) for word in whole_lines.split() if "=" in word)
            if name in notes:
                return notes[name]
            assert not has_stopped and time.monotonic() < deadline, f"no {name} from {self.error_report()}"
            time.sleep(0.01)

    def seconds_waited(self):
        def moment(name):
            seconds, microseconds = map(float, self.logged(name).split(","))
            return seconds + microseconds / 1e6

        return moment("answered") - moment("sent")

    def passes(self):
        assert self.wait(TIMEOUT) == 0, self.error_report()
        assert self.successes() == 1, self.error_report()


class Stage(contextlib.ExitStack):
    def __init__(self, folder, shards, transport="udp", host=harness.LOOPBACK, sip=""):
        super().__init__()
        self.folder, self.shards, self.transport, self.host, self.sip = folder, shards, transport, host, sip
        self.port = harness.free_port()
        self.routes = {user: harness.free_port() for user in USERS}
        self.sipp_calls = []

    def serve(self, members, mcptt="", floor="", **group):
        mcptt_site.write_group(self.folder, GROUP, members, **group)
        # T1 is long because SIPp fails on a retransmission, which a busy machine could otherwise cause.
        sip = f't1 = "10s"\n{self.sip}'
        network = {"shards": self.shards, "host": self.host, "transport": self.transport}
        config = mcptt_site.configuration(self.port, self.routes, sip=sip, mcptt=mcptt, floor=floor, **network)
        self.server = self.enter_context(harness.muster(self.folder, config))

    def member(self, user, scenario, *options):
        """Starts a scenario that waits for this user's invitation."""
        sipp_call = self._play(scenario, options, port=self.routes[user])
        sipp_call.wait_until_listening(self.transport)
        return sipp_call

    def caller(self, user, scenario, *options):
        return self._play(scenario, [mcptt_site.address(self.host, self.port), *options], callers=[(GROUP, user)])

    def _play(self, scenario, options, **more):
        options = [
            *options,
            "-t",
            f"{self.transport[0]}1",
            "-nr",
            "-trace_msg",
            "-trace_logs",
            "-log_file",
            "notes.log",
        ]
        sipp_call = SippCall(
            scenario, self.folder / f"{len(self.sipp_calls)}-{scenario}", options, host=self.host, **more
        )
        self.sipp_calls.append(self.enter_context(sipp_call))
        return sipp_call

    def all_pass(self):
        """Checks each SIPp as soon as it stops, since the first to fail leaves the others waiting."""
        deadline = time.monotonic() + TIMEOUT
        waiting = list(self.sipp_calls)
        while waiting:
            assert time.monotonic() < deadline, f"still waiting: {[sipp_call.folder.name for sipp_call in waiting]}"
            for sipp_call in [sipp_call for sipp_call in waiting if sipp_call.process.poll() is not None]:
                sipp_call.passes()
                waiting.remove(sipp_call)
            time.sleep(0.01)

    def stop_server(self):
        """Stops the server, which releases the calls that are still up."""
        self.server.stop()
        assert self.server.process.returncode == 0, self.server.output()

    def counted(self, name):
        self.stop_server()
        return sum(shard.get(name, 0) for shard in harness.shard_counters(self.server))
