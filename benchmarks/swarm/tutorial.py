"""Follow the swarm tutorial word for word on test hosts: `python -m benchmarks.swarm.tutorial`.

The commands are read from the manual. Beside the swarm, one more laptop trains alone. Each laptop
has half of a core throughout, because a busy loop takes the place of any that is not running.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from .. import hosts, report
from ..jobs.gpt import king_james
from ..store import Record, ResultStore

ROOT = Path(__file__).parents[2]
_MODEL, _SERVER, _LAPTOPS = "HuggingFaceTB/SmolLM2-135M", "server", ("ann", "bob", "cat", "alone")
_LATE_START, _LIMIT_SECONDS = 0.15, 3000  # The third laptop is started at this part of the run.
_EXTRA_STEPS = 1.1  # A laptop alone is quicker, so it gets more steps to fill the same time.


class _Rehearsal:
    """Has a folder and a test host for each machine of the tutorial."""

    def __init__(self, root: Path, cleanup: contextlib.ExitStack) -> None:
        self._root, self._cleanup = root, cleanup
        namespaces = cleanup.enter_context(hosts.hosts(1 + len(_LAPTOPS), "20mbit", 100))
        self._namespaces = dict(zip((_SERVER, *_LAPTOPS), namespaces, strict=True))
        self._deadline = time.monotonic() + _LIMIT_SECONDS
        self.running: dict[str, subprocess.Popen] = {}
        self._busy: dict[str, subprocess.Popen] = {}
        (root / "hosts").write_text(f"127.0.0.1 localhost\n{hosts.address(0)} server.example.org\n")

    def install(self, commands: dict[str, str]) -> None:
        """Test hosts have no internet, so packages and the model are fetched outside of them."""
        source = shutil.copytree(ROOT / "torch_adc", self._root / "source" / "torch_adc").parent
        for name in "pyproject.toml", "README.md":
            shutil.copy(ROOT / name, source)
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "."], cwd=source, check=True
        )
        for name in self._namespaces:
            (folder := self._root / name).mkdir()
            shutil.copy(next(source.glob("*.whl")), folder)
        env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        for name, text in commands.items():
            subprocess.run(["bash", "-ec", text], cwd=self._root / name, env=env, check=True)
        for folder in (self._root / name for name in _LAPTOPS):
            if not (folder / "venv").exists():
                (folder / "venv").symlink_to(self._root / _LAPTOPS[0] / "venv")
            shutil.copy(self._root / _SERVER / "key.txt", folder)
            shutil.copy(ROOT / "examples" / "finetune.py", folder)
            (folder / "book.txt").write_bytes(king_james())
        from huggingface_hub import snapshot_download

        snapshot_download(_MODEL, allow_patterns=["*.json", "*.txt", "*.safetensors"])

    def _pinned(self, name: str) -> list[str]:
        cores = sorted(os.sched_getaffinity(0))
        return ["taskset", "-c", str(cores[_LAPTOPS.index(name) // 2])] if name in _LAPTOPS else []

    def _popen(self, command: list[str], **options: object) -> subprocess.Popen:
        process = self._cleanup.enter_context(subprocess.Popen(command, **options))
        self._cleanup.callback(process.kill)
        return process

    def start(self, name: str, text: str, log: str = "log") -> subprocess.Popen:
        setup = f"hostname {name}; mount --bind ../hosts /etc/hosts; . venv/bin/activate"
        enter = "ip", "netns", "exec", self._namespaces[name], "unshare", "--uts"
        env = {"HF_HUB_OFFLINE": "1", "OMP_NUM_THREADS": "1", "PYTHONPATH": ""}
        with (self._root / name / log).open("w") as stream:
            return self._popen(
                [*self._pinned(name), *enter, "bash", "-ec", f"{setup}\n{text}"],
                cwd=self._root / name,
                env=os.environ | env,
                stdout=stream,
                stderr=stream,
            )

    def output(self, name: str, text: str) -> str:
        status = self.start(name, text, "output").wait(300)
        if status:
            raise SystemExit(f"`{text}` failed:\n{self.log(name, 'output')}")
        return self.log(name, "output")

    def log(self, name: str, log: str = "log") -> str:
        return (self._root / name / log).read_text()

    def bars(self, name: str) -> list[tuple[int, int, int]]:
        """Return the step, the last step and the seconds of each state of a laptop's bar."""
        found = re.findall(r"(\d+)/(\d+) \[(\d+):(\d+)<.*step", self.log(name))
        return [(int(n), int(of), 60 * int(m) + int(s)) for n, of, m, s in found]

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            for name in _LAPTOPS:
                if name not in self._busy:
                    loop = [*self._pinned(name), "sh", "-c", "while :; do :; done"]
                    self._busy[name] = self._popen(loop)
                is_running = name in self.running and self.running[name].poll() is None
                self._busy[name].send_signal(signal.SIGSTOP if is_running else signal.SIGCONT)
            for name, process in self.running.items():
                if process.poll() or time.monotonic() > self._deadline:
                    raise SystemExit(f"{name} failed, or took too long:\n{self.log(name)}")
            time.sleep(0.5)

    def result(self, name: str) -> Record:
        before, after = map(float, re.findall(r"Held-out loss \w+: (\S+)", self.log(name)))
        (first, *_), (last, _, seconds) = self.bars(name)[0], self.bars(name)[-1]
        return {"before": before, "after": after, "first": first, "last": last, "seconds": seconds}


def _run() -> Record:
    page = (ROOT / "docs" / "swarm-tutorial.md").read_text()
    blocks = re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    install_server, serve, install_laptop, train, status, load, export, _ = blocks
    steps = int(re.search(r"--steps (\d+)", train)[1])
    alone = re.sub(r" --peers \S+", "", train).replace(str(steps), str(int(_EXTRA_STEPS * steps)))
    with contextlib.ExitStack() as cleanup:
        root = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        run = _Rehearsal(root, cleanup)
        run.install({_SERVER: install_server, _LAPTOPS[0]: install_laptop})
        for name, text in (_SERVER, serve), ("ann", train), ("bob", train), ("alone", alone):
            run.running[name] = run.start(name, text)
        run.wait_until(lambda: any(n >= _LATE_START * steps for n, *_ in run.bars("ann")))
        run.running["cat"] = run.start("cat", train)
        run.wait_until(lambda: any(n >= 0.75 * steps for n, *_ in run.bars("ann")))
        print(run.output(_SERVER, status))
        run.wait_until(lambda: all(run.running[name].poll() == 0 for name in _LAPTOPS))
        print(run.log(_SERVER), run.output(_SERVER, export), run.output("cat", load), sep="\n")
        models = {(root / n / "finetuned/model.safetensors").read_bytes() for n in _LAPTOPS[:3]}
        return {name: run.result(name) for name in _LAPTOPS} | {"models": len(models)}


def _result(measure: bool = False) -> Record:
    return ResultStore("swarm_tutorial", measure).get_or_run({"model": _MODEL}, _run)


def tables() -> dict[str, str]:
    record = _result()
    titles = {"alone": "One alone", "ann": "First of three", "bob": "Second", "cat": "Third, late"}
    rows = [
        [
            title,
            f"{each['first']} to {each['last']}",
            f"{each['seconds'] / 60:.1f}",
            f"{each['before']:.3f}",
            f"{each['after']:.3f}",
        ]
        for name, title in titles.items()
        for each in [record[name]]
    ]
    header = ["Laptop", "Steps", "Minutes of training", "Held-out loss before", "After"]
    return {"swarm tutorial": report.table(header, rows)}


if __name__ == "__main__":
    _result(measure=True)
    report.show(*tables().values())
