"""The race's tuning and its final, on methods whose loss and time are formulas."""

import math

import pytest

from benchmarks import ledger
from benchmarks.race import figures, final, heat
from benchmarks.race.entries import METHODS, Entry
from benchmarks.race.trials import Trials
from benchmarks.search import GRIDS

# The loss that a method lags by, and its seconds a step
FORMULAS = {"Alone": (1, 0.02), "DDP": (0, 30), "LowRankADC": (0.02, 0.03)}
IDEAL = "Ideal (all-reduce at no cost)"


@pytest.fixture
def heats(monkeypatch, tmp_path):
    def run(of):
        made.append(of)
        lag, pace = FORMULAS.get(of.method, (0.1, 0.1))
        best = {"validation": 0.006, "test": 0.001}[of.split]
        loss = 3 - 0.2 * math.log(of.steps) + lag + 0.01 * abs(math.log(of.lr / best))
        taken = pace * (of.stop or of.steps)
        sent = {"kernel bytes": 0, "counted bytes": 0}
        return {"start-up": 1, "seconds": taken, "pace": pace, "loss": loss} | sent

    made = []
    (tmp_path / "runs").mkdir()
    monkeypatch.setattr(ledger, "__file__", str(tmp_path / "ledger.py"))
    monkeypatch.setattr(final, "LEDGER", ledger.Ledger("race"))
    monkeypatch.setattr(heat, "run", run)
    return made


def test_settings_come_from_validation_text_and_steps_from_test_text(heats):
    trials = Trials(measure=True)
    found = trials.shortest(Entry(2, "1mbit", "LowRankADC"))
    assert {each.lr for each in heats if each.split == "test"} == {0.006}
    just_enough = 1500 * math.exp((0.02 - trials.target(2, "test") * 0.05 / 1.05) / 0.2)
    assert just_enough <= found.steps < 1.05 * just_enough
    assert Trials().shortest(Entry(2, "1mbit", "LowRankADC")) == found


def test_four_hosts_begin_where_two_ended_and_try_every_dial_again(heats):
    trials = Trials(measure=True)
    two = trials.shortest(Entry(2, "1mbit", "DiLoCo"))
    heats.clear()
    trials.shortest(Entry(4, "1mbit", "DiLoCo"))
    own = [each for each in heats if each.method == "DiLoCo" and each.split == "validation"]
    assert {(each.hosts, each.steps) for each in own} == {(4, METHODS["DiLoCo"].longer)}
    assert (own[0].settings, own[0].lr) == (two.settings, two.lr)
    assert all(len({each.settings[name] for each in own}) > 1 for name in two.settings)
    assert len({each.lr for each in own}) == 3


def published_rows():
    texts = figures.tables()["race, 2 at 1mbit"].splitlines()[2:]
    return [[cell.strip() for cell in text.split("|")[1:]] for text in texts]


def test_a_close_run_is_repeated_and_counts_at_its_median(heats, monkeypatch):
    final.hold(Trials(measure=True), 2, "1mbit")
    steady, luck = heat.run, iter([30, 10, 40])

    def run(of):
        whole = of.method == "LowRankADC" and not of.stop
        return steady(of) | ({"seconds": next(luck)} if whole else {})

    monkeypatch.setattr(heat, "run", run)
    final.hold(Trials(), 2, "1mbit")
    rows = {row[0]: row[1:3] for row in published_rows()}
    assert rows["LowRankADC"] == ["31", "11–41"]
    assert [name for name, (_, spread) in rows.items() if spread] == [IDEAL, "LowRankADC"]


def test_a_long_run_is_not_repeated_however_close(heats, monkeypatch):
    for method in METHODS.keys() - FORMULAS.keys():
        monkeypatch.setitem(FORMULAS, method, (0.02, 0.2))
    monkeypatch.setitem(FORMULAS, "LowRankADC", (0.02, 0.12))
    final.hold(Trials(measure=True), 2, "1mbit")
    rows = {row[0]: row[1:3] for row in published_rows()}
    assert float(rows["hivemind"][0]) < 2 * float(rows["LowRankADC"][0])
    assert [name for name, (_, spread) in rows.items() if spread] == [IDEAL, "LowRankADC"]


def test_an_interrupted_final_keeps_its_finished_passes(heats, monkeypatch):
    final.hold(Trials(measure=True), 2, "1mbit")
    steady, seconds = heat.run, [10, 30]

    def run(of):
        if of.method != "LowRankADC" or of.stop:
            return steady(of)
        if not seconds:
            raise KeyboardInterrupt
        return steady(of) | {"seconds": seconds.pop()}

    monkeypatch.setattr(heat, "run", run)
    with pytest.raises(KeyboardInterrupt):
        final.hold(Trials(), 2, "1mbit")
    rows = {row[0]: row[1:3] for row in published_rows()}
    assert rows["LowRankADC"] == ["31", "11–31"] and len(rows) == len(METHODS) + 1


def test_a_final_times_everybody_anew_and_marks_what_is_extrapolated(heats, tmp_path):
    final.hold(Trials(measure=True), 2, "1mbit")
    heats.clear()
    final.hold(Trials(), 2, "1mbit")
    assert {each.method for each in heats} == set(METHODS)
    rows = published_rows()
    names = [row[0] for row in rows]
    assert names[:2] + names[-2:] == [IDEAL, "LowRankADC", "DDP", "Each host alone"]
    assert rows[0][5] == rows[-2][5] and rows[-1][1] == "Target not reached"
    assert ["extrapolated" in row[1] for row in rows[:-1]] == [name == "DDP" for name in names[:-1]]
    assert all(float(row[4]) <= Trials().target(2, "test") + 0.0005 for row in rows[1:-1])
    figures.plot(tmp_path)
    assert (tmp_path / "race.png").stat().st_size > 10_000


@pytest.mark.parametrize("setback", [0.05, 1, math.nan])
def test_a_timed_run_counts_only_if_it_reaches_the_target(heats, monkeypatch, setback):
    final.hold(Trials(measure=True), 2, "1mbit")
    steady, tuned = heat.run, Trials().shortest(Entry(2, "1mbit", "Swarm"))

    def run(of):
        line = steady(of)
        return line | {"loss": line["loss"] + (setback if of.method == "Swarm" else 0)}

    monkeypatch.setattr(heat, "run", run)
    final.hold(Trials(), 2, "1mbit")
    (line,) = final.LEDGER.lines(method="Swarm")
    if setback < 1:
        assert line["loss"] <= line["target"]
        assert line["steps"] == pytest.approx(tuned.steps * math.exp(setback / 0.2), rel=0.06)
    else:
        assert ["LowRankADC, swarm", "Target not reached"] in [row[:2] for row in published_rows()]


def test_an_extrapolation_allows_for_messages_that_grow(heats, monkeypatch):
    steady = heat.run
    monkeypatch.setattr(
        heat, "run", lambda of: steady(of) | {"kernel bytes": 0 if of.stop else 1e5}
    )
    final.hold(Trials(measure=True), 2, "1mbit")
    (row,) = (row for row in published_rows() if row[0] == "Paper's ADC")
    assert "extrapolated" in row[1] and row[7] == "100.0"
    assert float(row[6]) == pytest.approx(800, rel=0.05)


@pytest.mark.slow
def test_published_settings_are_what_the_kept_trials_find_and_no_grid_cut_a_search_short():
    lines = [it for it in final.LEDGER.lines() if it["steps"] and it["method"] != final.FLOOR]
    assert {line["method"] for line in lines} == set(METHODS)
    published = {
        Entry(it["hosts"], it["rate"], it["method"]): it["settings"] | {"lr": it["lr"]}
        for it in lines
    }
    for entry, dials in published.items():
        assert Trials().tuned(entry) == dials
        for name, value in dials.items():
            assert value == 0 or GRIDS[name][0] < value < GRIDS[name][-1], (entry, name)
