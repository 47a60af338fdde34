"""Which of a directory's saves a load takes, and what the user is told of the others."""

from pathlib import Path

from . import files
from .survey import Save


def choose(root: Path, saves: list[Save], wanted: int | None, cautions: list[str]) -> int:
    """Returns the number of one of `saves`, which come newest first, and adds to `cautions`."""
    saves = [save for save in saves if save.complete or save.damaged]
    if wanted is not None:
        numbers = sorted(save.number for save in saves)
        if wanted not in numbers:
            raise ValueError(f"{root} has no save {wanted}: pass one of {numbers}, or leave it out")
        saves = [save for save in saves if save.number == wanted]
    if not saves:
        raise FileNotFoundError(f"there is no complete checkpoint in {root}")
    saves = [save for save in saves if "fits" in save.traits or not save.identifiers] or saves
    usable = [save for save in saves if save.complete and "fits" in save.traits]
    if not usable:
        return _for_its_error(root, saves)
    run = next((save for save in usable if "same run" in save.traits), usable[0]).run
    chosen = max(
        (save for save in usable if save.run == run),
        key=lambda save: ("written" in save.traits, save.progress, save.number),
    )
    cautions += [
        f"{_fault(root, save)}, so an older save was loaded"
        for save in saves
        if save.number > chosen.number and save not in usable
    ]
    if others := [save for save in usable if _might_be_meant(save, chosen)]:
        cautions.append(_alternatives(root, chosen, others))
    return chosen.number


def _for_its_error(root: Path, saves: list[Save]) -> int:
    """Reading the newest complete save will say how it is damaged, or how its job differs."""
    for save in saves:
        if save.complete:
            return save.number
    raise ValueError(
        f"{_fault(root, saves[0])}. Restore the missing files, perhaps from other hosts, or move "
        'that folder away to start afresh. The "model" entry of each file still holds its weights'
    )


def _fault(root: Path, save: Save) -> str:
    folder = files.folder(root, save.number)
    if save.complete:
        return f"{folder} is damaged, whichever job it is of"
    return f"{folder} is incomplete: it has only nodes {sorted(save.finished)} of its {save.total}"


def _might_be_meant(save: Save, chosen: Save) -> bool:
    if save.run != chosen.run:
        return "same run" not in chosen.traits or save.progress > chosen.progress
    # The members of a swarm all hold much the same weights, whichever of them saved last.
    is_ahead = save.number > chosen.number or save.progress > chosen.progress
    return is_ahead and "swarm" not in chosen.traits


def _alternatives(root: Path, chosen: Save, others: list[Save]) -> str:
    described = ", and ".join(
        f"save={save.number} of {'the same' if save.run == chosen.run else 'another'} run at step "
        f"{save.progress}"
        for save in others
    )
    return (
        f"{files.folder(root, chosen.number)} was loaded, which is at step {chosen.progress}. That "
        f"directory also holds {described}. To resume from another, pass its number as in "
        f"load_checkpoint(..., save={others[0].number}). Delete or move the folders that you do "
        "not need"
    )
