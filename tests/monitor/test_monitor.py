"""Tests what `TensorBoardMonitor` writes, by reading its event files back."""

import sys
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support.jobs import build, train
from tests.support.processes import launch
from tests.support.swarms import virtual
from torch_adc import TensorBoardMonitor, load_checkpoint, save_checkpoint


def read(folder):
    events = EventAccumulator(str(folder)).Reload()
    scalars = {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}
    return {tag: [(p.step, p.value) for p in points] for tag, points in scalars.items()}, events


@pytest.mark.parametrize(("diverged", "steps"), [(False, [4, 6]), (True, [4])])
def test_the_last_write_of_a_simulation_has_the_consensus_error(tmp_path, diverged, steps):
    replicas, optimizer = build(3)
    with TensorBoardMonitor(optimizer, tmp_path, every=4):
        train(replicas, optimizer, 6)
        if diverged:
            replicas[1][0].bias.data.fill_(torch.nan)
    scalars = read(tmp_path / "rank-0")[0]
    assert [step for step, _ in scalars["traffic/bytes_sent"]] == [4, 6]
    assert [step for step, _ in scalars["consensus/error"]] == steps


def test_event_files_hold_the_jobs_measurements(tmp_path):
    replicas, optimizer = build(3)
    with TensorBoardMonitor(optimizer, tmp_path, every=4) as monitor:
        for step in range(8):
            monitor.log("loss", [torch.tensor(step + 10.0 * node) for node in range(3)])
            train(replicas, optimizer, 1)
        monitor.log("accuracy", 0.5, node=2)
    stats, (scalars, events) = optimizer.stats(), read(tmp_path / "rank-0")
    expected = {
        "traffic/bytes_sent": stats.bytes_sent,
        "traffic/compression_ratio": stats.compression_ratio,
        "messages/max_transmitted": stats.max_transmitted,
        "messages/amplification": stats.amplification,
        "consensus/error": optimizer.consensus_error(),
        "learning_rate/group_0": 0.05,
        "time/waiting_ms_per_step": 0,
    }
    for tag, value in expected.items():
        assert scalars[tag][-1] == (8, pytest.approx(value))
    bits = sum(value for _, value in scalars["traffic/bits_per_parameter"]) / 2
    assert bits == pytest.approx(32 / stats.compression_ratio)
    assert events.Tags()["images"] == ["topology"]
    assert scalars["loss"] == [(3, 11.5), (7, 15.5)]
    assert read(tmp_path / "node-2")[0] == {"loss": [(3, 21.5), (7, 25.5)], "accuracy": [(8, 0.5)]}
    by_bytes = read(tmp_path / "rank-0" / "by-bytes")[0]
    assert [value for _, value in by_bytes["against_bytes/loss"]] == [11.5, 15.5]
    assert by_bytes["against_bytes/accuracy"][0][0] == pytest.approx(stats.bytes_sent / 3, rel=0.1)


@pytest.mark.parametrize("restart", [True, False])
def test_curves_go_on_after_a_resume_without_doubling_back(tmp_path, restart):
    replicas, optimizer = build(2)
    monitor = TensorBoardMonitor(optimizer, tmp_path / "log", every=2)
    train(replicas, optimizer, 4)
    save_checkpoint(tmp_path, optimizer)
    train(replicas, optimizer, 4)
    time.sleep(1)  # TensorBoard reads files by name, and within a second ".10" sorts before ".9"
    if restart:
        monitor.close()
        replicas, optimizer = build(2)
        monitor = TensorBoardMonitor(optimizer, tmp_path / "log", every=2)
    load_checkpoint(tmp_path, optimizer)
    train(replicas, optimizer, 6)
    monitor.close()
    points = read(tmp_path / "log" / "rank-0")[0]["traffic/bytes_sent"]
    assert [step for step, _ in points] == [2, 4, 6, 8, 10]
    assert points[-1][1] == optimizer.stats().bytes_sent


def monitored(rank, folder, exact):
    replicas, optimizer = build(1)
    with optimizer, TensorBoardMonitor(optimizer, folder, 5, exact_consensus=exact) as monitor:
        monitor.log("loss", rank)
        train(replicas, optimizer, 10)
        return optimizer.stats()


@pytest.mark.parametrize("exact", [False, True])
def test_across_ranks_nothing_is_sent_unless_asked(tmp_path, exact):
    for rank, stats in enumerate(launch(monitored, 2, tmp_path, exact)):
        scalars, events = read(tmp_path / f"rank-{rank}")
        assert scalars["traffic/bytes_sent"][-1] == (10, stats.bytes_sent)
        assert scalars["consensus/neighborhood_error"][-1][1] > 0
        assert (
            ("consensus/error" in scalars) == exact == (stats.control_bytes > 1000)
        )  # a model is 1,624
        assert bool(events.Tags()["images"]) == (rank == 0)
        assert read(tmp_path / f"node-{rank}")[0] == {"loss": [(0, rank)]}


def test_bad_input(tmp_path, monkeypatch):
    _, optimizer = build(2)
    with TensorBoardMonitor(optimizer, tmp_path) as monitor:
        with pytest.raises(ValueError, match="each of the 2 local nodes"):
            monitor.log("loss", [1, 2, 3])
        with pytest.raises(ValueError, match="node=5"):
            monitor.log("loss", 1, node=5)
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    with pytest.raises(ImportError, match="pip install tensorboard"):
        TensorBoardMonitor(optimizer, tmp_path)


def test_members_of_a_swarm_show_who_is_there_and_each_link(tmp_path):
    network, members = virtual(3)
    monitors = [TensorBoardMonitor(member.optimizer, tmp_path, every=10) for member in members[:2]]
    for member, seconds in zip(members, (0.2, 0.1, 0.1), strict=True):
        member.train(60, seconds)
    network.after(3, members[2].swarm.kill)
    network.run(7)
    for monitor in monitors:
        monitor.close()
    me, other, _ = (member.swarm.id for member in members)
    assert {path.name for path in tmp_path.iterdir()} == {f"member-{me}", f"member-{other}"}
    scalars = read(tmp_path / f"member-{me}")[0]
    assert (scalars["swarm/members"][0][1], scalars["swarm/members"][-1]) == (3, (60, 2))
    assert 0 < scalars[f"link_bytes_sent/{other}"][-1][1] < scalars["traffic/bytes_sent"][-1][1]
    assert 100 <= scalars[f"link_round_trip_ms/{other}"][-1][1] < 125
    assert scalars[f"link_disagreement/{other}"][-1][1] > 0
