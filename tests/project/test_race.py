"""Tests of the race benchmark's tuning and timing, with formulas in place of real training."""

import math

import pytest

from benchmarks import store
from benchmarks.race import comparison, figures, timed_run
from benchmarks.race.experiments import METHODS, SHARED, Experiment
from benchmarks.race.tuning import Tuner
from benchmarks.search import GRIDS

# Each method has a constant that is added to its loss, and its seconds per step.
FORMULAS = {"Alone": (1, 0.02), "DDP": (0, 30), "LowRankADC": (0.02, 0.03)}
OTHERS = METHODS.keys() - set(SHARED)
IDEAL_ROW = "Ideal (all-reduce at no cost)"


@pytest.fixture
def runs(monkeypatch, tmp_path):
    """Replace timed runs by formulas, use an empty store, and return the list of runs made."""

    def run(config):
        made.append(config)
        extra_loss, step_seconds = FORMULAS.get(config.method, (0.1, 0.1))
        best = {"validation": 0.006, "test": 0.001}[config.split]
        loss = (
            3 - 0.2 * math.log(config.steps) + extra_loss + 0.01 * abs(math.log(config.lr / best))
        )
        taken = step_seconds * (config.stop or config.steps)
        sent = {"kernel bytes": 0, "counted bytes": 0}
        return {"start-up": 1, "seconds": taken, "step seconds": step_seconds, "loss": loss} | sent

    made = []
    monkeypatch.setattr(store, "FOLDER", tmp_path)
    monkeypatch.setattr(timed_run, "run", run)
    return made


def test_settings_come_from_validation_text_and_steps_from_test_text(runs):
    tuner = Tuner(measure=True)
    found = tuner.shortest_run(Experiment(2, "1mbit", "LowRankADC"))
    assert {each.lr for each in runs if each.split == "test"} == {0.006}
    just_enough = 1500 * math.exp((0.02 - tuner.target_loss(2, "test") * 0.05 / 1.05) / 0.2)
    assert just_enough <= found.steps < 1.05 * just_enough
    assert Tuner().shortest_run(Experiment(2, "1mbit", "LowRankADC")) == found


def test_tuning_on_four_hosts_starts_from_two_and_varies_every_hyperparameter(runs):
    tuner = Tuner(measure=True)
    two = tuner.shortest_run(Experiment(2, "1mbit", "DiLoCo"))
    runs.clear()
    tuner.shortest_run(Experiment(4, "1mbit", "DiLoCo"))
    own = [each for each in runs if each.method == "DiLoCo" and each.split == "validation"]
    assert {(each.hosts, each.steps) for each in own} == {
        (4, METHODS["DiLoCo"].steps_on_more_hosts)
    }
    assert (own[0].settings, own[0].lr) == (two.settings, two.lr)
    assert all(len({each.settings[name] for each in own}) > 1 for name in two.settings)
    assert len({each.lr for each in own}) == 3


def published_rows():
    texts = figures.tables()["race, 2 at 1mbit"].splitlines()[2:]
    return [[cell.strip() for cell in text.split("|")[1:]] for text in texts]


def test_a_run_close_to_the_fastest_is_repeated_and_its_median_is_reported(runs, monkeypatch):
    comparison.run(Tuner(measure=True), 2, "1mbit")
    formula, timings = timed_run.run, iter([30, 10, 40])

    def run(config):
        is_full_run = config.method == "LowRankADC" and not config.stop
        return formula(config) | ({"seconds": next(timings)} if is_full_run else {})

    monkeypatch.setattr(timed_run, "run", run)
    comparison.run(Tuner(), 2, "1mbit")
    rows = {row[0]: row[1:3] for row in published_rows()}
    assert rows["LowRankADC"] == ["31", "11–41"]
    assert [name for name, (_, spread) in rows.items() if spread] == [IDEAL_ROW, "LowRankADC"]


def test_a_long_run_is_not_repeated_even_if_it_is_close_to_the_fastest(runs, monkeypatch):
    for method in METHODS.keys() - FORMULAS.keys():
        monkeypatch.setitem(FORMULAS, method, (0.02, 0.2))
    monkeypatch.setitem(FORMULAS, "LowRankADC", (0.02, 0.12))
    comparison.run(Tuner(measure=True), 2, "1mbit")
    rows = {row[0]: row[1:3] for row in published_rows()}
    assert float(rows["hivemind"][0]) < 2 * float(rows["LowRankADC"][0])
    assert [name for name, (_, spread) in rows.items() if spread] == [IDEAL_ROW, "LowRankADC"]


def test_an_interrupted_comparison_keeps_its_finished_passes(runs, monkeypatch):
    comparison.run(Tuner(measure=True), 2, "1mbit")
    formula, seconds = timed_run.run, [10, 30]

    def run(config):
        if config.method != "LowRankADC" or config.stop:
            return formula(config)
        if not seconds:
            raise KeyboardInterrupt
        return formula(config) | {"seconds": seconds.pop()}

    monkeypatch.setattr(timed_run, "run", run)
    with pytest.raises(KeyboardInterrupt):
        comparison.run(Tuner(), 2, "1mbit")
    rows = {row[0]: row[1:3] for row in published_rows()}
    assert rows["LowRankADC"] == ["31", "11–31"] and len(rows) == len(OTHERS) + 1


def test_a_comparison_times_every_method_again_and_marks_extrapolated_times(runs):
    comparison.run(Tuner(measure=True), 2, "1mbit")
    runs.clear()
    comparison.run(Tuner(), 2, "1mbit")
    assert {each.method for each in runs} == OTHERS
    rows = published_rows()
    names = [row[0] for row in rows]
    assert names[:2] + names[-2:] == [IDEAL_ROW, "LowRankADC", "DDP", "Each host alone"]
    assert rows[0][5] == rows[-2][5] and rows[-1][1] == "Target not reached"
    assert ["extrapolated" in row[1] for row in rows[:-1]] == [name == "DDP" for name in names[:-1]]
    assert all(float(row[4]) <= Tuner().target_loss(2, "test") + 0.0005 for row in rows[1:-1])


def test_the_closest_peers_are_timed_beside_shared_adc_and_not_tuned_again(runs, monkeypatch):
    monkeypatch.setitem(FORMULAS, "DiLoCo", (0.1, 0.05))
    monkeypatch.setitem(FORMULAS, "hivemind", (0.1, 0.06))
    comparison.run(Tuner(measure=True), 2, "1mbit")
    runs.clear()
    comparison.run_closest(Tuner(measure=True), 2, "1mbit")
    others = [each.method for each in runs if each.method not in SHARED]
    assert others == ["Alone", "DiLoCo", "hivemind"]
    ours = [each for each in runs if each.method in SHARED]
    assert {each.settings["ratio"] for each in ours} == {2800} and len({e.lr for e in ours}) > 2
    assert figures.tables()["closest, 2 at 1mbit"].count("SharedADC") == 2


@pytest.mark.slow
def test_a_comparison_is_plotted(runs, tmp_path):
    comparison.run(Tuner(measure=True), 2, "1mbit")
    figures.plot(tmp_path)
    assert (tmp_path / "race.png").stat().st_size > 10_000


@pytest.mark.parametrize("extra_loss", [0.05, 1, math.nan])
def test_a_timed_run_counts_only_if_it_reaches_the_target(runs, monkeypatch, extra_loss):
    comparison.run(Tuner(measure=True), 2, "1mbit")
    formula, tuned = timed_run.run, Tuner().shortest_run(Experiment(2, "1mbit", "Swarm"))

    def run(config):
        record = formula(config)
        return record | {"loss": record["loss"] + (extra_loss if config.method == "Swarm" else 0)}

    monkeypatch.setattr(timed_run, "run", run)
    comparison.run(Tuner(), 2, "1mbit")
    (record,) = comparison.STORE.find(method="Swarm")
    if extra_loss < 1:
        assert record["loss"] <= record["target"]
        assert record["steps"] == pytest.approx(tuned.steps * math.exp(extra_loss / 0.2), rel=0.06)
    else:
        assert ["LowRankADC, swarm", "Target not reached"] in [row[:2] for row in published_rows()]


def test_an_extrapolation_allows_for_messages_that_grow(runs, monkeypatch):
    formula = timed_run.run
    monkeypatch.setattr(
        timed_run,
        "run",
        lambda config: formula(config) | {"kernel bytes": 0 if config.stop else 1e5},
    )
    comparison.run(Tuner(measure=True), 2, "1mbit")
    (row,) = (row for row in published_rows() if row[0] == "Paper's ADC")
    assert "extrapolated" in row[1] and row[7] == "100.0"
    assert float(row[6]) == pytest.approx(800, rel=0.05)


@pytest.mark.slow
def test_published_settings_follow_from_the_stored_trials_and_lie_inside_their_grids():
    records = [
        record
        for record in comparison.STORE.find() + comparison.CLOSEST.find()
        if record["steps"] and record["method"] != comparison.IDEAL
    ]
    assert {record["method"] for record in records} == set(METHODS)
    published = {
        Experiment(record["hosts"], record["rate"], record["method"]): record["settings"]
        | {"lr": record["lr"]}
        for record in records
    }
    for experiment, values in published.items():
        tuned, from_link = Tuner().tune(experiment), METHODS[experiment.method].from_link
        assert tuned | (experiment.link_settings if from_link else {}) == values
        for name, value in tuned.items():
            assert value == 0 or GRIDS[name][0] < value < GRIDS[name][-1], (experiment, name)
