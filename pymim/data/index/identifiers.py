"""Recognizes a column of patient identifiers by its name."""

import re

_PERSON = "u?subj(ect)?|pat(ient)?|pt|participant|person|individual|sujet|paciente|proband"
_NUMBER = "id|ident|identifier|no|nr|num|number|code|key"
_IDENTIFIER = re.compile(
    rf"(unique)?(({_PERSON})({_NUMBER})|({_NUMBER})({_PERSON})|subj(ect)?|patient|participant"
    r"|p?id|sid|recordid|caseid|mrn|randno|randid)"
)


def names_patients(column: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(re.sub(r"[\W_]", "", column.casefold())))
