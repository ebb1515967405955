"""Checks that the quick simulation catches deliberate bugs.

It plants them in a copy of the protocol code, one at a time.
Exits with 1 if one is missed, or is caught by another invariant than the one that it should break.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from rigs.harness import ROOT


class Fault(NamedTuple):
    file: str
    original: str
    faulty: str
    expected_failure: str


FAULTS = {
    "the proxy lets an INVITE time out in silence": Fault(
        "proxy/responses.rs",
        "Status::REQUEST_TIMEOUT if !context.is_invite =>",
        "Status::REQUEST_TIMEOUT if !context.closed =>",
        "an INVITE got no final response|nobody answered",
    ),
    "a retransmitted 2xx is not acknowledged": Fault(
        "sip/agent/uac.rs", "return send_ack(cx, &dialog.peer, tag, response);", "return;", "a 2xx got no ACK"
    ),
    "a group forgets its session when the caller leaves": Fault(
        "mcptt/controlling/call/release.rs",
        "        self.decide(cx, key, None);\n",
        "self.decide(cx, key, None);"
        "if let Some(group) = self.sessions.get(key).filter(|it| it.caller == index).map(|it| it.group.id.clone()) {"
        "self.by_group.remove(&group); }",
        "the group has two sessions",
    ),
    "pre-emption does not wait for the holder": Fault(
        "media/floor/server.rs",
        "return self.preempt(request);",
        "self.grant(request, delivery);",
        "the floor has two holders",
    ),
    "warning 111 is left out": Fault(
        "mcptt/controlling/call/setup.rs", "Some(Warning::ProceededWithout)", "None", "200 without warning 111"
    ),
    "speech passes just after the floor is lost": Fault(
        "media/floor/server.rs",
        "no_revoke_before => {}",
        "no_revoke_before => return true,",
        "hears one who does not hold the floor",
    ),
    "a former member still gets the roster": Fault(
        "mcptt/controlling/conference/mod.rs",
        "if !may_subscribe(policy, &subscriber.group, &subscriber.user) {",
        "if false {",
        "a roster for",
    ),
    "a dialog outlives a BYE that nobody answers": Fault(
        "sip/agent/uac.rs",
        "            RequestPurpose::Bye(key) => {\n                self.remove(cx, key);",
        "RequestPurpose::Bye(_) => {",
        "something is left once all is quiet",
    ),
}


def failures(copy: Path, target: Path) -> list[str]:
    """Runs the simulation in the copy, and returns its message for each seed that fails."""
    command = ["cargo", "test", "--quiet", "--test", "simulation"]
    environment = {**os.environ, "CARGO_TARGET_DIR": str(target), "RUST_BACKTRACE": "0"}
    subprocess.run([*command, "--no-run"], cwd=copy, env=environment, check=True, stderr=subprocess.DEVNULL)
    output = subprocess.run([*command, "no_seed"], cwd=copy, env=environment, capture_output=True, text=True).stdout
    return re.findall(r"(?m)^seed \d+: .*", output)


def stale_patches() -> list[str]:
    """A message for each fault whose original text is not in its file exactly once."""
    messages = []
    for name, fault in FAULTS.items():
        path = ROOT / "src" / fault.file
        if not path.is_file():
            messages.append(f"{name}: src/{fault.file} does not exist")
        elif (count := path.read_text().count(fault.original)) != 1:
            messages.append(f"{name}: src/{fault.file} has {fault.original!r} {count} times, not once")
    return messages


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only check that every patch applies; builds nothing")
    args = parser.parse_args()
    if stale := stale_patches():
        sys.exit("\n".join([*stale, "Bring FAULTS in tuning/runs/planted_faults.py up to date."]))
    if args.check:
        print(f"All {len(FAULTS)} patches apply.")
        return 0
    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    copy = target / "planted"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".git", "target"), copy_function=shutil.copy)
    if unplanted := failures(copy, target):
        sys.exit(f"the simulation fails with no fault planted: {unplanted[0]}")
    missed = 0
    for name, fault in FAULTS.items():
        path = copy / "src" / fault.file
        source = path.read_text()
        path.write_text(source.replace(fault.original, fault.faulty))
        caught = [line for line in failures(copy, target) if re.search(fault.expected_failure, line)]
        path.write_text(source)
        missed += not caught
        print(f"{name}: {f'{len(caught)} seeds, first {caught[0]}' if caught else 'MISSED'}", flush=True)
    # The copy shares the target folder, for its built dependencies, and has left a faulty server there.
    (target / "debug" / "muster").unlink(missing_ok=True)
    return 1 if missed else 0
