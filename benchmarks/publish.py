"""Write the manual's tables and plots from the stored results: `python -m benchmarks.publish`.

Each table replaces the one that follows `<!-- table: NAME -->` on a page.
"""

import re
from pathlib import Path

from . import devices, faults, fine_tuning, report, step_times, topologies
from .accuracy import figures as accuracy
from .language import figures as language
from .overhead import figures as overhead
from .paper import tables as paper
from .race import figures as race
from .swarm import crowd, faulty, joining, ratios, server_memory, tutorial
from .swarm import results as swarm

ROOT = Path(__file__).parents[1]
_WITH_TABLES = [
    *(race, language, fine_tuning, swarm, crowd, accuracy, step_times, overhead),
    *(faulty, joining, ratios, server_memory, tutorial, devices, faults, topologies, paper),
]
_WITH_PLOTS = [race, language, accuracy]
_MARKED_TABLE = re.compile(r"^(<!-- table: (.+) -->\n)(?:\|.*\n)*", re.MULTILINE)


def pages() -> dict[Path, str]:
    """Return the text of each page of the manual, with its tables regenerated."""
    tables = {name: text for module in _WITH_TABLES for name, text in module.tables().items()}
    texts = {
        path: _MARKED_TABLE.sub(
            lambda found: found[1] + tables.pop(found[2]), path.read_text("utf-8")
        )
        for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    }
    if tables:
        raise SystemExit(f"no page has these tables: {sorted(tables)}. Mark a place for each")
    return texts


def main() -> None:
    for path, text in pages().items():
        path.write_text(text, "utf-8")
    for module in _WITH_PLOTS:
        module.plot(report.IMAGES)


if __name__ == "__main__":
    main()
