"""The manual's snippets run, its links lead somewhere, and its generated parts are up to date."""

import doctest
import importlib
import re
import secrets

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_adc
from docs import make_api
from tests.support.processes import ROOT, launch
from tests.support.trainers import as_under_torchrun

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
INIT = 'dist.init_process_group("gloo")'
RANKS = re.compile(r"init_process_group|torch_adc\.integrations")  # Such programs need torchrun.
SWARM_ENVIRONMENT = {
    "TORCH_ADC_KEY": secrets.token_urlsafe(),
    "LISTEN": "127.0.0.1:0",
    "PEERS": "",
    "STEPS": "20",
}

# A diff changes a program that the reader already has, with a model, a loss and batches.
BEFORE_DIFF = """import torch
model = torch.nn.Linear(8, 2)
loss_fn = torch.nn.functional.mse_loss
loader = [(x, x[:, :2]) for x in torch.randn(20, 16, 8)]
"""


def programs(page):
    """Return a page's programs. A snippet without imports continues the one before it."""
    found = []
    for language, code in FENCED.findall(page.read_text(encoding="utf-8")):
        assert language != "py", f"{page.name}: mark the snippet `python`, so that it is run"
        if language == "diff":
            kept = [line[1:] for line in code.splitlines() if not line.startswith("-")]
            found.append(BEFORE_DIFF + "\n".join(kept))
        elif language == "python" and code.startswith(("import ", "from ")):
            found.append(code)
        elif language == "python":
            found[-1] += code
    return found


def cases(*, distributed):
    """Yield one case for each page that has programs of this kind."""
    for page in PAGES:
        chosen = [code for code in programs(page) if bool(RANKS.search(code)) == distributed]
        slow = [pytest.mark.slow] if re.search("sklearn|TensorBoard", "".join(chosen)) else []
        if chosen:
            yield pytest.param(chosen, id=page.name, marks=slow)


def trains_with_gossip(code):
    stepped = set()
    with register_optimizer_step_post_hook(lambda optimizer, *_: stepped.add(type(optimizer))):
        exec(code, {"__name__": "__main__"})
    return any(issubclass(kind, torch_adc.DecentralizedOptimizer) for kind in stepped)


@pytest.mark.parametrize("codes", list(cases(distributed=False)))
def test_programs_train_in_one_process(codes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in SWARM_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    assert all(map(trains_with_gossip, codes))


def run_on_rank(rank, codes, folder):
    as_under_torchrun(rank, folder)
    # `launch` has already made the process group.
    return all(trains_with_gossip(code.replace(INIT, "")) for code in codes)


@pytest.mark.parametrize("codes", list(cases(distributed=True)))
def test_programs_train_on_two_ranks(codes, tmp_path):
    assert all(launch(run_on_rank, 2, codes, tmp_path))


MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("torch_adc/**/*.py"))
]
EXAMPLES = {
    test.name.rpartition(".")[2]: test
    for name in MODULES
    if ".integrations." not in name  # They have no examples, and take seconds to import.
    for test in doctest.DocTestFinder().find(importlib.import_module(name), globs={})
    if test.examples
}


@pytest.mark.parametrize("name", sorted(EXAMPLES))
def test_docstring_examples(name):
    assert not doctest.DocTestRunner().run(EXAMPLES[name]).failed


def test_every_algorithm_and_compressor_has_an_example():
    names = {*torch_adc.algorithms.__all__, *torch_adc.compressors.__all__}
    assert names - set(EXAMPLES) == {"Algorithm", "Compressor", "Link", "LinkAlgorithm", "Nodes"}


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    links = re.findall(r"\]\(([^):]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_cited_source_files_exist(page):
    paths = re.findall(r"`((?:torch_adc|examples|benchmarks)/[\w/]+\.py)`", prose(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", prose(ROOT / "README.md")))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}


@pytest.mark.slow
def test_the_reference_is_made_from_the_docstrings():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "run `make docs`"


@pytest.mark.slow
def test_the_tables_follow_from_the_raw_results():
    from benchmarks import publish  # It imports torchvision, which would slow down collection.

    for page, text in publish.pages().items():
        assert page.read_text(encoding="utf-8") == text, "run `make docs`"


def test_the_architecture_page_names_files_that_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 30
    assert [path for path in paths if not (ROOT / "torch_adc" / path).exists()] == []
