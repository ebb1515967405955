"""Running `muster`'s commands as a user does, in a folder that `muster init` has filled."""

import contextlib
import json
import os
import subprocess
import time

from rigs import harness
from rigs.harness import LOOPBACK, free_port


def run(folder, *arguments, status=0, stdin=b"", **variables):
    """Runs `muster`, checks its exit status, and returns the result with stdout and stderr decoded."""
    environment = {name: value for name, value in os.environ.items() if name != "MUSTER_TOKEN"} | variables
    command = [harness.muster_binary(), *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, input=stdin, env=environment, capture_output=True, timeout=120)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert done.returncode == status, done.stdout + done.stderr
    return done


def eventually(look):
    """Calls `look` until it returns something true, and returns that."""
    deadline = time.monotonic() + 60
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Site:
    """A folder made by `muster init`, with `load_groups` groups of three for `muster load`."""

    def __init__(self, folder, load_groups=0):
        self.folder, self.config = folder, folder / "muster.toml"
        self.port, self.radios_port, self.admin = free_port(), free_port(), f"{LOOPBACK}:{free_port()}"
        folder.mkdir(exist_ok=True)
        load = ["--load-groups", load_groups, "--load-members", 3, "--load-from", f"{LOOPBACK}:{self.radios_port}"]
        self.run("init", "--sip", f"{LOOPBACK}:{self.port}", "--admin", self.admin, *(load if load_groups else []))
        self.append('[media]\nports = "any"\n[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n')

    def append(self, text):
        self.config.write_text(self.config.read_text() + text)

    def run(self, *arguments, **options):
        return run(self.folder, *arguments, **options)

    def json(self, *arguments, **options):
        return json.loads(self.run(*arguments, "--json", **options).stdout)

    def serving(self):
        return harness.muster(self.folder, self.config.read_text())

    @contextlib.contextmanager
    def in_background(self, *arguments):
        with harness.Child([harness.muster_binary(), *arguments], self.folder / "background.log") as child:
            yield child
