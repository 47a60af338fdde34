"""Storage for the raw results behind the manual's figures, in one file in `runs/` per benchmark."""

import functools
import json
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("runs")

Record = dict[str, Any]


class MissingResult(Exception):
    """A result is needed that has not been measured."""


class ResultStore:
    """A benchmark's results, with one line of JSON per run. Several processes may append at once.

    Args:
        measure: Whether to measure a missing result, instead of raising `MissingResult`.
    """

    def __init__(self, name: str, measure: bool = False) -> None:
        self._file_name, self._measure = f"{name}.jsonl", measure

    @property
    def _path(self) -> Path:
        return FOLDER / self._file_name

    def find(self, **key: Any) -> list[Record]:
        """Return the records that have the given fields. They are cached, so do not modify them."""
        records = _parse(self._path.read_bytes()) if self._path.exists() else []
        return [record for record in records if _matches(record, key)]

    def get_or_run(self, key: Record, run: Callable[[], Record]) -> Record:
        """Return the record with the given key. If there is none, call `run` and store it."""
        if found := self.find(**key):
            return found[0]
        if not self._measure:
            raise MissingResult(f"{self._file_name} has no run of {key}")
        line = _serialize(key | run())
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line)
        print(line, end="", flush=True)
        # The rounded values are returned, so that a search breaks ties the same way next time.
        return json.loads(line)

    def replace(self, records: Iterable[Record], **key: Any) -> None:
        """Replace all records that match `key` at once.

        Use this for timings, which are comparable only if they were measured together.
        """
        kept = [record for record in self.find() if not _matches(record, key)]
        added = [key | record for record in records]
        self._path.write_text("".join(map(_serialize, kept + added)), "utf-8")


def _matches(record: Record, key: Record) -> bool:
    return record.items() >= key.items()


@functools.lru_cache(maxsize=16)  # A search looks up the same file thousands of times.
def _parse(contents: bytes) -> list[Record]:
    return [json.loads(line) for line in contents.splitlines()]


def _serialize(record: Record) -> str:
    """Return a line of JSON with floats rounded to six digits, which no measurement exceeds."""
    rounded = json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.6g}"))
    return json.dumps(rounded, ensure_ascii=False) + "\n"


def mean(records: Iterable[Record], key: str) -> float:
    return statistics.fmean(record[key] for record in records)
