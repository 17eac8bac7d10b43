"""scripts/bench works, and refuses a run that is not what it claims. Speed is never asserted."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from harness import build

SCRIPTS = build.SOURCE / "scripts"
sys.path.insert(0, str(SCRIPTS))

from benchmark import encrypting, programs, rig  # noqa: E402
from benchmark.results import (CONTENDERS, INSPACE, PLAIN, BestPeer, Invalid, Row,  # noqa: E402
                               interleave, limit)


def bench(*arguments):
    env = os.environ | {"PYTHONPATH": f"{SCRIPTS}:{build.TESTS}"}
    argv = [build.PYTHON, "-m", "benchmark", *arguments]
    return subprocess.run(argv, env=env, text=True, capture_output=True, timeout=900)


@pytest.mark.slow
def test_a_quick_run_fills_the_page_and_draws_the_chart(tmp_path):
    page = tmp_path / "performance.md"
    shutil.copy(build.SOURCE / "docs/performance.md", page)
    run = bench("--quick", "--update", "--page", page, "--samples", tmp_path)
    assert run.returncode == 0, run.stderr

    rows = [row for file in tmp_path.glob("*.json") for row in json.loads(file.read_text())]
    assert all(table in page.read_text() for table in run.stdout.strip().split("\n\n"))
    assert all(row["title"] in run.stdout for row in rows)
    labels = set(ElementTree.parse(page.with_suffix(".svg")).getroot().itertext())
    assert labels > {row["title"] for row in rows if row["kind"] in CONTENDERS}

    [frame] = [row["samples"] for row in rows
               if (row["title"], row["unit"]) == ("Write and read 100 octets", "octets")]
    assert set(frame[PLAIN]) == {100} and set(frame[INSPACE]) == {104}


def test_an_unknown_measure_is_named():
    run = bench("warp")
    assert run.returncode == 2 and "'warp' is not a measure: choose from bulk," in run.stderr


@pytest.mark.parametrize("kind", [rig.Whitelisted, rig.Multipath])
def test_one_plain_connection_spoils_the_proof(net, kind):
    hosts = kind(net)
    programs.serve_echo(hosts)
    with hosts.proof():
        programs.load(hosts, "visit", hosts.address, rig.PORT, 3)
    with pytest.raises(Invalid), hosts.proof():
        programs.load(hosts, "visit", hosts.address, rig.PORT, 3)
        hosts.client.run(programs.load_command("visit", hosts.address, rig.PORT, 1))


def test_one_upgraded_connection_in_the_clear_spoils_the_proof_of_encryption(net):
    hosts = encrypting.Encrypted(net)
    hosts.variables["INSPACE_ENCRYPT"] = "try"
    programs.serve_echo(hosts)
    with hosts.proof():
        programs.load(hosts, "visit", hosts.address, rig.PORT, 3)
    with pytest.raises(Invalid, match="'accepts_upgraded': 4"), hosts.proof():
        programs.load(hosts, "visit", hosts.address, rig.PORT, 3)
        hosts.variables["INSPACE_ENCRYPT"] = "off"
        programs.load(hosts, "visit", hosts.address, rig.PORT, 1)


@pytest.mark.parametrize("kind", dict.fromkeys([*rig.EVERYONE.values(),
                                                *encrypting.ENCRYPTING.values()]))
def test_a_reply_is_one_packet_and_only_encryption_hides_it(net, kind):
    hosts = kind(net)
    programs.serve_nginx(hosts)
    capture = hosts.client.capture()
    pages = hosts.run(["curl", *programs.trust(hosts), programs.url(hosts, "page?[1-50]")])
    assert pages == "x" * programs.PAGE_SIZE * 50

    # By sequence number, to leave out retransmissions. A handshake has a few packets more, and
    # spiped splits the reply that crosses the end of its 4 KiB buffer.
    packets = {s.seq: s.data for s in capture.segments(sport=rig.PORT) if s.data}.values()
    assert 50 <= len(packets) < (70 if kind is encrypting.Spiped else 60)
    assert statistics.mode(map(len, packets)) in range(512, 1400)
    in_the_clear = sum(b"x" * programs.PAGE_SIZE in packet for packet in packets)
    assert in_the_clear == (50 if kind in rig.EVERYONE.values() else 0)


def test_a_target_may_be_a_multiple_of_the_best_peers_ratio():
    samples = {PLAIN: [100], INSPACE: [50], "slow": [10], "fast": [20]}
    verdicts = [Row("encrypted", "", "", samples, *targets).verdict()
                for targets in [(BestPeer(), BestPeer(2.5)), (BestPeer(2.5), 0.6),
                                (BestPeer(2.6), 0.25)]]
    assert verdicts == ["aim met", "met", "missed"]


def test_a_ratio_is_the_median_of_each_rounds_own():
    samples = {PLAIN: [100, 200, 400], INSPACE: [95, 100, 380]}
    assert Row("rate", "", "", samples).ratio(INSPACE).median == 0.95
    verdicts = [Row("rate", "", "", samples, *targets).verdict()
                for targets in [(0.90, 0.95), (0.95, 0.98), (0.96, 0.98)]]
    assert verdicts == ["aim met", "met", "missed"]
    assert [limit("", "", [1, 2, 9], most).verdict() for most in (2, 1.9)] == ["met", "missed"]


def test_each_trial_goes_first_in_turn():
    order = []
    interleave({name: lambda name=name: order.append(name) for name in "abc"}, 3)
    assert "".join(order) == "abc" "bca" "cab"
