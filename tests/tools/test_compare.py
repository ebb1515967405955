"""Checks that tuning/compare and its baseline run. The figures mean nothing at this size."""

import json
import os
import subprocess
import xml.etree.ElementTree as xml

import pytest

from comparison import capacity, plots
from comparison.table import Row, Series, markdown
from rigs import harness


def test_the_quick_comparison_gives_its_four_ratios(tool):
    for name in ("sipp", "kamailio", "rustc"):
        tool(name)
    command = [harness.ROOT / "tuning" / "compare", "--quick", "--small"]
    environment = os.environ | {"MUSTER_BIN": str(harness.muster_binary())}
    result = json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])
    assert [result[server]["completed"] for server in ("muster", "kamailio", "floor")] == [50, 50, 50]
    assert result["floor_ratio"] == round(result["muster"]["cpu_us_per_call"] / result["floor"]["cpu_us_per_call"], 2)
    assert all(result[ratio] > 0 for ratio in ("cpu_ratio", "memory_ratio", "leg_floor_ratio"))


def test_a_ratio_is_that_of_the_medians_and_is_held_against_its_goal():
    first, second = Series("a", [2, 30, 8]), Series("b", [1, 10, 1])
    rows = [Row("<time>", "s", first, second, at_most=2), Row("<time>", "s", first, second, at_least=2)]
    assert markdown(rows).splitlines()[2:] == [
        "| <time> | a 8 s | b 1 s | 8 | 2 to 8 | ≤ 2, **missed** |",
        "| <time> | a 8 s | b 1 s | 8 | 2 to 8 | ≥ 2, met |",
    ]
    dots = xml.fromstring(plots.goals(rows)).findall("{*}circle")
    assert [dot.get("fill") for dot in dots] == [plots.RED, plots.GREEN]
    assert "8 s" in xml.fromstring(plots.costs(rows)).itertext()


def test_the_baseline_keeps_its_released_name_in_the_json():
    row = Row("CPU", "s", Series("Muster", [2]), Series("baseline", [1]))
    assert "baseline 1 s" in row.cells()
    assert row.as_json()["second"] == {"name": "floor", "values": [1]}


def test_small_calls_are_timed_beside_a_large_group_whose_speech_is_counted(tool, tmp_path):
    for name in ("sipp", "kamailio"):
        tool(name)
    command = [harness.ROOT / "tuning" / "compare", "--only", "fairness", "--small", "--out", tmp_path]
    subprocess.run(command, env=os.environ | {"MUSTER_BIN": str(harness.muster_binary())}, check=True)
    *delays, speech = json.loads((tmp_path / "figures.json").read_text())["rows"]
    assert {row["first"]["name"] for row in delays} == {"beside 100 talking", "beside 100 invited and released"}
    assert all(row["ratio"] > 0 for row in delays)
    assert 0 < speech["ratio"] <= 1


def test_the_generators_parts_give_their_rows_and_curves(tool, tmp_path):
    for name in ("sipp", "kamailio", "rustc", "openssl"):
        tool(name)
    parts = ["udp", "tcp", "untrusted", "latency", "curves", "socket-shards", "overload", "registrations", "tls-memory"]
    command = [harness.ROOT / "tuning" / "compare", "--small", "--profile=dev", "--out", tmp_path, "--only", *parts]
    environment = os.environ | {"MUSTER_BIN": str(harness.muster_binary())}
    result = json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])
    assert result["failures"] == {}
    assert {row["measure"].partition(",")[0] for row in result["rows"]} == {
        "Capacity",
        "CPU a call at capacity",
        "Rate",
        "Set-up delay",
        "CPU a proxied call on sockets",
        "Completed under overload",
        "Authenticated re-registrations",
        "Memory an idle",
    }
    assert all(row["ratio"] == row["first"]["values"][0] / row["second"]["values"][0] for row in result["rows"])
    # A median and a p99 for each of two servers, by each of two transports.
    assert len(xml.parse(tmp_path / "delay.svg").findall("{*}polyline")) == 8


@pytest.mark.parametrize("estimate", [4000, 9900, 10_000, 30_000])
def test_the_search_closes_in_on_the_capacity_from_either_side(estimate):
    low, high = capacity.search(estimate, lambda rate: rate <= 10_000)
    assert low <= 10_000 < high <= 1.04 * low


@pytest.mark.parametrize(
    ("ours", "limited", "goal"),
    [
        (30, [True, False], "≥ 2, met"),
        (30, [False, True], "≥ 2, not judged: the generator or the machine was the limit"),
        (15, [True, False], "≥ 2, not judged: the generator or the machine was the limit"),
        (15, [False, True], "≥ 2, **missed**"),
    ],
)
def test_a_rate_is_not_judged_if_a_faster_generator_could_turn_the_verdict(ours, limited, goal):
    cells = capacity.rate_row("Rate", "calls/s", [Series("a", [ours]), Series("b", [10])], limited, 2).cells()
    assert cells[-1] == goal
    assert ["at least" in cell for cell in cells[1:3]] == limited
