"""The Debian package and its systemd unit. packaging/try-installs also tries the two installs by cargo."""

import os
import re
import subprocess

from command_line import Site

from rigs import harness

PACKAGING = harness.ROOT / "packaging"
UNIT = (PACKAGING / "muster.service").read_text()


def test_the_package_installs_runs_upgrades_and_purges(tool):
    for name in ("dpkg-shlibdeps", "systemd-sysusers"):
        tool(name)
    environment = os.environ | {"MUSTER_BIN": str(harness.muster_binary())}
    done = subprocess.run([PACKAGING / "try-installs", "deb"], env=environment, capture_output=True, text=True)
    assert done.stdout == "deb: muster demo and muster serve run\n", done.stderr


def test_systemd_accepts_the_unit_and_rates_it_well_confined(tool, tmp_path):
    (unit := tmp_path / "muster.service").write_text(UNIT.replace("/usr/bin/muster", str(harness.muster_binary())))
    verified = subprocess.run([tool("systemd-analyze"), "verify", "--man=no", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and "muster.service" not in verified.stderr, verified.stderr
    # An exposure of at most 2.0 out of 10.
    subprocess.run([tool("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit], check=True)


def test_the_unit_allows_every_system_call_that_a_server_makes(tool, tmp_path):
    def calls_in(name):
        if not name.startswith("@"):
            return {name}
        listing = subprocess.check_output([tool("systemd-analyze"), "syscall-filter", name], text=True)
        return set().union(*map(calls_in, re.findall(r"(?m)^ +([@\w-]+)$", listing)))

    allowed, denied = (calls_in(name.lstrip("~")) for name in re.findall(r"SystemCallFilter=(.*)", UNIT))
    site, trace = Site(tmp_path, load_groups=1), tmp_path / "trace"
    with harness.muster(tmp_path, site.config.read_text(), under=[tool("strace"), "-Dfqo", trace]):
        site.run("load", "--config", site.config, "--duration", "1ms", "--talk", "40ms")
        site.run("import", "--api", "-", stdin=b"group,member\ng,a\n")
        site.run("reload")
        site.run("backup", "backup")
    made = set(re.findall(r"(?m)^\d+ +(\w+)\(", trace.read_text()))
    assert "sendmmsg" in made and made - (allowed - denied) == set()
    families = set(re.findall(r" socket(?:pair)?\((AF_\w+)", trace.read_text()))
    assert families <= set(re.search(r"RestrictAddressFamilies=(.*)", UNIT)[1].split())
