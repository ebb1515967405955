"""Builds and runs benches/generator, the load generator for plain calls and registrations."""

from __future__ import annotations

import functools
import json
import os
import subprocess
from dataclasses import dataclass, fields
from pathlib import Path

from rigs.harness import LOOPBACK, ROOT, TARGET

# The generator's defaults. Its users are user0, user1 and so on.
DOMAIN, PASSWORD = "callee.example", "generator"


@functools.cache
def binary(profile: str) -> Path:
    """The binary that GENERATOR_BIN names, or else a fresh build with this cargo profile."""
    if named := os.environ.get("GENERATOR_BIN"):
        return Path(named).resolve()
    command = ["cargo", "build", "--quiet", "--profile", profile, "--target-dir", str(TARGET), "--bench", "generator"]
    output = subprocess.check_output([*command, "--message-format=json-render-diagnostics"], cwd=ROOT, text=True)
    built = map(json.loads, output.splitlines())
    return next(Path(each["executable"]) for each in built if each.get("target", {}).get("name") == "generator")


@dataclass(frozen=True)
class Result:
    offered: int
    completed: int
    refused: int
    withheld: int
    failed: int
    failures: dict[str, int]
    # Completed a second.
    rate: float
    p50_us: int
    p99_us: int
    max_us: int
    cpu_seconds: float
    generator_was_limit: bool

    def __str__(self) -> str:
        lost = {"refused": self.refused, "withheld": self.withheld} | self.failures
        notes = [f"{count} {cause}" for cause, count in lost.items() if count]
        notes += ["the generator was the limit"] if self.generator_was_limit else []
        return ", ".join([f"{self.rate:7.0f} a second", f"p50 {self.p50_us} us", f"p99 {self.p99_us} us", *notes])


class OverrunError(RuntimeError):
    """The server fell so far behind a connection that the generator gave the run up."""


def run(profile: str, mode: str, port: int, *options: str) -> Result:
    done = subprocess.run([binary(profile), mode, f"{LOOPBACK}:{port}", *options], capture_output=True, text=True)
    if done.returncode != 0:
        error = OverrunError if "has stopped reading" in done.stderr else RuntimeError
        raise error(f"the generator failed: {done.stderr.strip()}")
    figures = json.loads(done.stdout)
    return Result(**{field.name: figures[field.name] for field in fields(Result)})
