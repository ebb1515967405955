"""Checks that tuning/compare and its baseline run. The figures mean nothing at this size."""

import json
import os
import subprocess
import xml.etree.ElementTree as xml

from comparison import plots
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
