"""What a network can identify: its connections, and the treatments that share their modifiers."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymim.errors import InputError, listing, opt
from pymim.populations.arms import find_level, matching_level
from pymim.published.network.arms import StudyArm, by_study
from pymim.support.arrays import Array

Groups = tuple[tuple[str, ...], ...]


def check_connected(arms: Sequence[StudyArm], treatments: tuple[str, ...]) -> None:
    links = np.eye(len(treatments))
    for study in by_study(arms).values():
        own = [treatments.index(arm.treatment) for arm in study]
        links[np.ix_(own, own)] = 1
    parts = connected_components(links)[1]
    if apart := [x for x, part in zip(treatments, parts, strict=True) if part != parts[0]]:
        joined = [x for x in treatments if x not in apart]
        raise InputError(
            f"The network is disconnected: no study compares {listing(apart, 20)} with any of "
            f"{listing(joined, 20)}. Add a study that does, or leave those treatments out. If a "
            "treatment has two labels, such as 'Placebo' and 'PBO', spell it alike in every file."
        )


def modifier_groups(given: tuple[str, ...], treatments: tuple[str, ...]) -> Groups:
    """Every treatment is in one group, and the reference's comes first. Labels that are listed one
    by one make one group."""
    is_one_group = all(matching_level(text, treatments) for text in given)
    lists = [given] if is_one_group else [text.split(",") for text in given]
    groups = [
        {find_level(x.strip(), treatments, "the treatments", "shared_modifiers") for x in own}
        for own in lists
        if own
    ]
    for treatment in treatments:
        if sum(treatment in group for group in groups) > 1:
            raise InputError(
                f"{treatment!r} is in two groups of {opt.shared_modifiers}. Merge the groups."
            )
    if any(len(group) < 2 for group in groups):
        raise InputError(
            f"Each group in {opt.shared_modifiers} needs two treatments or more, such as 'A,B'."
        )
    owners = (next((group for group in groups if x in group), {x}) for x in treatments)
    return tuple(dict.fromkeys(tuple(x for x in treatments if x in own) for own in owners))


def _redundant_column(arms: Sequence[StudyArm], columns: Array) -> int | None:
    """The first that adds nothing, within the arms of our studies, to those before it."""
    parts = [columns[x.rows] - columns[x.rows].mean(axis=0) for x in arms if x.rows is not None]
    within = np.vstack([*parts, np.zeros((columns.shape[1],) * 2)]) / columns.std(axis=0)
    is_redundant = np.abs(np.diag(np.linalg.qr(within, mode="r"))) < 1e-6
    return int(is_redundant.argmax()) if is_redundant.any() else None


def check_identified(
    arms: Sequence[StudyArm], groups: Groups, columns: Array, names: Sequence[str], crossed: Array
) -> None:
    """`columns` are the covariates' in our patients, and `crossed` says which modify the effects.
    Only patient rows identify a slope without the risk of ecological bias."""
    if (at := _redundant_column(arms, columns)) is not None:
        raise InputError(
            f"The model's column {names[at]!r} does not vary within the arms of our studies, so "
            "its effect cannot be told from theirs. Remove that term from the formula."
        )
    if not crossed.any():
        return
    own = {arm.treatment for arm in arms if arm.rows is not None}
    if lacking := [x for group in groups if not own & set(group) for x in group]:
        raise InputError(
            f"Nothing identifies the interactions of {listing(lacking, 20)}, which have no patient "
            f"rows. With {opt.shared_modifiers}, name for each a treatment that has rows and that "
            f"can be assumed to have the same effect modifiers, from {listing(sorted(own), 20)}. "
            f"Sharing with the reference, {groups[0][0]!r}, assumes that it has none."
        )
    modifiers = [name for name, is_crossed in zip(names, crossed, strict=True) if is_crossed]
    for group in groups:
        members = [arm for arm in arms if arm.treatment in group]
        if (at := _redundant_column(members, columns[:, crossed])) is not None:
            raise InputError(
                f"Nothing identifies the interaction of {listing(group, 20)} with "
                f"{modifiers[at]!r}, which does not vary among those patients. Remove that "
                f"interaction, or add {opt.shared_modifiers}."
            )
