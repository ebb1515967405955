"""Follows the guides of docs/guides as a reader does, in a network namespace, where their fixed ports are free.

A guide is read from the top:

- Each `sh` block runs in one shell, and must succeed.
- Each line of a `text` block must be in the output of the `sh` block before it. There `…` matches anything.
- Each table row of the form | terminal | `keys` | `output` | is typed into a terminal of that name.
"""

import contextlib
import os
import pty
import re
import signal
import struct
import subprocess
import time

import pytest
from softphone import seconds_of_tone

from rigs import harness

TIMEOUT = 60
UNSHARE = ["unshare", "--map-root-user", "--net"]
STEP = re.compile(
    r"^```sh\n(?P<commands>(?s:.*?))^```\n(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"|^\| (?P<terminal>[a-z][\w-]*) \| `(?P<keys>[^`]+)` \| (?:`(?P<shown>[^`]+)` )?\|",
    re.MULTILINE,
)


def shows(output, expected):
    """Whether each expected line is a line of the output, but for `…` and the amount of white space."""
    lines = [" ".join(line.split()) for line in output.splitlines()]
    patterns = [re.escape(" ".join(line.split())).replace("\\ …\\ ", " (.* )?").replace("…", ".*") for line in expected]
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


class Shell:
    """A process whose output goes to `log`. It leads a process group, which `close` ends."""

    def __init__(self, command, log, folder, environment, stdin):
        self.log = log
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                command, cwd=folder, env=environment, stdin=stdin, stdout=output, stderr=output, start_new_session=True
            )

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def position(self):
        return self.log.stat().st_size

    def output(self, start):
        return self.log.read_bytes()[start:].decode(errors="replace")

    def wait_for(self, start, condition, what):
        deadline = time.monotonic() + TIMEOUT
        while not condition(output := self.output(start)):
            assert self.process.poll() is None and time.monotonic() < deadline, f"waited for {what!r} in:\n{output}"
            time.sleep(0.05)
        return output


class Reader(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.terminals = folder, {}
        (folder / "bin").mkdir()
        (folder / "bin" / "muster").symlink_to(harness.muster_binary())
        self.environment = {"PATH": f"{folder}/bin:{os.environ['PATH']}:/usr/sbin", "HOME": str(folder)}
        command = [*UNSHARE, "bash", "-e"]
        self.shell = Shell(command, folder / "shell.log", folder, self.environment, subprocess.PIPE)
        self.callback(self.shell.close)

    def follow(self, guide):
        self.run("ip link set lo up\n", [])
        for step in STEP.finditer((harness.ROOT / "docs" / "guides" / guide).read_text()):
            if step["commands"]:
                self.run(step["commands"], (step["output"] or "").splitlines())
            else:
                self.type(step["terminal"], step["keys"], step["shown"] or "")
        return self.shell.output(0)

    def run(self, commands, expected):
        (self.folder / "step").write_text(commands)
        # The server may be a moment behind the last step, so a question that changes nothing is asked again.
        is_question = re.fullmatch(r"muster calls.*\n", commands)
        for _ in range(20 if is_question else 1):
            start = self.shell.position()
            self.shell.process.stdin.write(f"source {self.folder}/step </dev/null\necho step done\n".encode())
            self.shell.process.stdin.flush()
            if shows(self.shell.wait_for(start, lambda output: "step done\n" in output, commands), expected):
                return
            time.sleep(0.5)
        self.shell.wait_for(start, lambda output: shows(output, expected), expected)

    def type(self, name, keys, shown):
        """A terminal's first row is the program to run there, and its others are that program's input."""
        if name in self.terminals:
            terminal, keyboard = self.terminals[name]
            start = terminal.position()
            os.write(keyboard, (keys + "\n" * (len(keys) > 1)).encode())
        else:
            keyboard, device = pty.openpty()
            self.callback(os.close, keyboard)
            self.callback(os.close, device)
            pid = self.shell.process.pid
            command = ["nsenter", f"--target={pid}", "--user", "--preserve-credentials", "--net", "bash", "-c", keys]
            folder = f"/proc/{pid}/cwd"
            terminal, start = Shell(command, self.folder / f"{name}.log", folder, self.environment, device), 0
            self.callback(terminal.close)
            self.terminals[name] = terminal, keyboard
        terminal.wait_for(start, lambda output: shown in output, shown)
        # A person's pause, in which the other phone rings or the talker is heard.
        time.sleep(1.5)


@pytest.fixture
def reader(tool, tmp_path):
    if subprocess.run([*UNSHARE, tool("ip"), "link"], capture_output=True).returncode != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("cannot make a network namespace")
    with Reader(tmp_path) as reader:
        yield reader


def test_the_teams_guide_works_as_typed(reader, tool, tmp_path):
    tool("baresip")
    reader.follow("team.md")

    def heard_by(user):
        [recording] = (tmp_path / "team" / "phones" / user).glob("dump-*-dec.wav")
        frames = recording.read_bytes().partition(b"data")[2][4:]
        return seconds_of_tone(struct.unpack_from(f"<{len(frames) // 2}h", frames), 440)

    assert heard_by("engine-1") > 0.3
    assert heard_by("dispatch") == 0


def test_the_carriers_guide_works_as_typed(reader, tool):
    tool("sipp")
    tool("curl")
    output = reader.follow("carrier.md")
    figures = {name: int(value) for name, value in re.findall(r"(?m)^muster_(\w+)_total (\d+)", output)}
    # Only the first call's INVITE and BYE can have waited for the dead gateway.
    assert 1 <= figures["failovers"] <= 2 and figures["next_hops_down"] > 0
