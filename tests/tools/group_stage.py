"""A server with one group, and a SIPp for each of its members."""

import contextlib
import time

from rigs import harness, mcptt_site
from rigs.mcptt_sipp import Sipp

GROUP = "fire"
USERS = ["engine", "dispatch", "ladder", "medic"]
PATIENCE = 30


class Player(Sipp):
    """One call of a scenario, whose <log> actions write name=value pairs."""

    def noted(self, name):
        """Waits for the scenario to log a value."""
        deadline = time.monotonic() + PATIENCE
        while True:
            has_stopped = self.process.poll() is not None
            whole_lines = self.read("notes.log").rpartition("\n")[0]
            notes = dict(word.split("=", 1) for word in whole_lines.split() if "=" in word)
            if name in notes:
                return notes[name]
            assert not has_stopped and time.monotonic() < deadline, f"no {name} from {self.complaints()}"
            time.sleep(0.01)

    def seconds_waited(self):
        def moment(name):
            seconds, microseconds = map(float, self.noted(name).split(","))
            return seconds + microseconds / 1e6

        return moment("answered") - moment("sent")

    def passes(self):
        assert self.wait(PATIENCE) == 0, self.complaints()
        assert self.successes() == 1, self.complaints()


class Stage(contextlib.ExitStack):
    def __init__(self, folder, shards, transport="udp", host=harness.LOOPBACK, sip=""):
        super().__init__()
        self.folder, self.shards, self.transport, self.host, self.sip = folder, shards, transport, host, sip
        self.port = harness.free_port()
        self.routes = {user: harness.free_port() for user in USERS}
        self.players = []

    def serve(self, members, mcptt="", floor="", **group):
        mcptt_site.write_group(self.folder, GROUP, members, **group)
        # Loopback loses nothing, and SIPp takes a repeat that a stall provokes for an unexpected message.
        sip = f't1 = "10s"\n{self.sip}'
        network = {"shards": self.shards, "host": self.host, "transport": self.transport}
        config = mcptt_site.configuration(self.port, self.routes, sip=sip, mcptt=mcptt, floor=floor, **network)
        self.server = self.enter_context(harness.muster(self.folder, config))

    def member(self, user, scenario, *options):
        """Starts a scenario that waits for this user's invitation."""
        player = self._play(scenario, options, port=self.routes[user])
        player.wait_until_listening(self.transport)
        return player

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
        player = Player(scenario, self.folder / f"{len(self.players)}-{scenario}", options, host=self.host, **more)
        self.players.append(self.enter_context(player))
        return player

    def all_pass(self):
        """Judges each player as it stops, since the first to fail leaves the others waiting."""
        deadline = time.monotonic() + PATIENCE
        waiting = list(self.players)
        while waiting:
            assert time.monotonic() < deadline, f"still waiting: {[player.folder.name for player in waiting]}"
            for player in [player for player in waiting if player.process.poll() is not None]:
                player.passes()
                waiting.remove(player)
            time.sleep(0.01)

    def stop_server(self):
        """The server releases the calls that are still up."""
        self.server.stop()
        assert self.server.process.returncode == 0, self.server.output()

    def counted(self, name):
        self.stop_server()
        return sum(shard.get(name, 0) for shard in harness.shard_counters(self.server))
