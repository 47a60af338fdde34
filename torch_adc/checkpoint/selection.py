"""Selects the save to load, and writes the warnings about the saves that were passed over."""

from pathlib import Path

from . import files
from .directory import Save, SaveFlag


def select_save(root: Path, saves: list[Save], wanted: int | None, messages: list[str]) -> int:
    """Return the number of the save to load, and append any warnings to `messages`.

    `saves` must be sorted newest first.
    """
    saves = [save for save in saves if save.complete or save.damaged]
    if wanted is not None:
        numbers = sorted(save.number for save in saves)
        if wanted not in numbers:
            raise ValueError(f"{root} has no save {wanted}: pass one of {numbers}, or leave it out")
        saves = [save for save in saves if save.number == wanted]
    if not saves:
        raise FileNotFoundError(f"there is no complete checkpoint in {root}")
    saves = [save for save in saves if save.compatible or not save.identifiers] or saves
    usable = [save for save in saves if save.complete and save.compatible]
    if not usable:
        return _newest_complete(root, saves)
    run = next((save for save in usable if save.same_run), usable[0]).run
    chosen = max(
        (save for save in usable if save.run == run),
        key=lambda save: (SaveFlag.WRITTEN in save.flags, save.progress, save.number),
    )
    messages += [
        f"{_describe_damage(root, save)}, so an older save was loaded"
        for save in saves
        if save.number > chosen.number and save not in usable
    ]
    if others := [save for save in usable if _might_be_meant(save, chosen)]:
        messages.append(_alternatives_warning(root, chosen, others))
    return chosen.number


def _newest_complete(root: Path, saves: list[Save]) -> int:
    """Return the number of the newest complete save, or raise if there is none.

    This is for when no save is usable. Reading that save then raises an error that says how it is
    damaged, or how its configuration differs.
    """
    for save in saves:
        if save.complete:
            return save.number
    raise ValueError(
        f"{_describe_damage(root, saves[0])}. Restore the missing files, perhaps from other hosts, "
        'or move that folder away to start afresh. The "model" entry of each file still holds its '
        "weights"
    )


def _describe_damage(root: Path, save: Save) -> str:
    folder = files.folder(root, save.number)
    if save.complete:
        return f"{folder} is damaged, and its run cannot be identified"
    return f"{folder} is incomplete: it has only nodes {sorted(save.finished)} of its {save.total}"


def _might_be_meant(save: Save, chosen: Save) -> bool:
    if save.run != chosen.run:
        return not chosen.same_run or save.progress > chosen.progress
    # A swarm's members hold nearly the same weights, so it does not matter which one saved last.
    is_ahead = save.number > chosen.number or save.progress > chosen.progress
    return is_ahead and SaveFlag.FROM_SWARM not in chosen.flags


def _alternatives_warning(root: Path, chosen: Save, others: list[Save]) -> str:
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
