"""Starts servers: on the in-memory network, or as the `torch-adc serve` of a user."""

import contextlib
import json
import os
import re
import subprocess
import sys

import torch
from click.testing import CliRunner
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support import processes
from tests.support.shared_swarms import WIDTH, Member
from tests.support.swarms import KEY, until
from torch_adc.cli import main
from torch_adc.serving.member import Server
from torch_adc.wire.membership import VERSION_KEY


class Rich(nn.Module):
    """Has tied weights, buffers that training changes, and a frozen parameter."""

    def __init__(self, frozen=WIDTH):
        super().__init__()
        self.first, self.again = (nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(2))
        self.again.weight = self.first.weight
        self.norm = nn.BatchNorm1d(WIDTH, affine=False)
        self.base = nn.Parameter(torch.randn(frozen), requires_grad=False)

    def forward(self, x):
        return (self.first(x) + self.again(self.norm(x))) / 2 + 1e-3 * self.base[0]


def config_of(**options):
    """Return what a member with these options would tell a server that has no model."""
    config = json.loads(Member(Network().host("any"), **options).swarm._config)
    del config[VERSION_KEY]
    return config


def serve(network, name="server", peers=(), saved=None, **options):
    server = Server(network.host(name, peers), saved.config if saved else config_of(**options))
    if saved:
        server.resume(saved)
    server.enter()
    return server


def laptop(network, number, **options):
    return Member(network.host(f"laptop{number}", ["server"], listens=False), number, **options)


def held(server):
    """Return a copy of a server's model as a state dict."""
    saved = server.saved()
    return server.description.state_dict(saved.model.clone(), saved.others)


def command(*arguments, key=KEY):
    """Run `torch-adc` in this process."""
    return CliRunner().invoke(
        main, list(map(str, arguments)), env={"TORCH_ADC_KEY": key}, catch_exceptions=False
    )


def status_of(address):
    result = command("status", address, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@contextlib.contextmanager
def serving(folder, *arguments, listen="127.0.0.1:0"):
    """Yield a process that has an `address`, and whose output is in the file `log`."""
    assert processes.allowed, "mark this test with pytest.mark.processes"
    log = folder / f"serve-{len(list(folder.glob('serve-*.log')))}.log"
    start = sys.executable, "-m", "torch_adc", "serve", "--listen", listen, *map(str, arguments)
    with log.open("w") as stream:
        env = os.environ | {"TORCH_ADC_KEY": KEY}
        process = subprocess.Popen(start, cwd=folder, env=env, stdout=stream, stderr=stream)
    try:
        until(lambda: "listening on" in log.read_text() or process.poll() is not None, 90)
        found = re.search(r"listening on (\S+),", log.read_text())
        assert found, log.read_text()
        process.address, process.log = found[1], log
        yield process
    finally:
        process.kill()
        process.wait(30)
