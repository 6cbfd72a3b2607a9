"""Recognizes a column of patient identifiers, or of their groups, by its name."""

import re

_PERSON = "u?subj(ect)?|pat(ient)?|pt|participant|person|individual|sujet|paciente|proband"
_NUMBER = "id|ident|identifier|no|nr|num|number|code|key"
_IDENTIFIER = re.compile(
    rf"(unique)?(({_PERSON})({_NUMBER})|({_NUMBER})({_PERSON})|subj(ect)?|patient|participant"
    r"|p?id|sid|recordid|caseid|mrn|randno|randid)"
)
_GROUP = re.compile(
    "site|cent(er|re|ro)|zentrum|cluster|hospital|clinic|practice|ward|school|village|household"
    "|family|invid"
)


def names_patients(column: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(re.sub(r"[\W_]", "", column.casefold())))


def names_groups(column: str) -> bool:
    """Loosely: it only decides which unused columns of a large file a check gets to see."""
    return bool(_GROUP.search(column.casefold()))
