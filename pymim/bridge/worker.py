"""The process in which R lives, and the only module that imports rpy2.

R cannot be called from a thread or after a fork, and a crash in it would take Python along.
"""

import json
import os
import pickle
import queue
import shutil
import sys
import threading
from typing import IO, Any

import numpy as np


def _to_r(r: Any, value: Any) -> Any:
    if value is None:
        return r.NULL
    if isinstance(value, dict | list):
        items = list(value.values() if isinstance(value, dict) else value)
        converted = r.ListSexpVector([_to_r(r, item) for item in items])
        if isinstance(value, dict) and value:
            converted.do_slot_assign("names", r.StrSexpVector(list(value)))
        return converted
    if isinstance(value, str | tuple):
        return r.StrSexpVector([value] if isinstance(value, str) else value)
    if isinstance(value, bool):
        return r.BoolSexpVector([value])
    # Always doubles: R's integers stop at 2^31, where rpy2's own conversion goes wrong.
    array = np.asarray(value, dtype=float)
    converted = r.FloatSexpVector.from_memoryview(array.flatten(order="F").data)
    if array.ndim > 1:
        converted.do_slot_assign("dim", r.IntSexpVector(array.shape))
    return converted


def _from_r(r: Any, value: Any) -> Any:
    if value.typeof == r.RTYPES.NILSXP:
        return None
    attributes = set(value.list_attrs())
    if value.typeof == r.RTYPES.VECSXP:
        items = [_from_r(r, item) for item in value]
        if "names" in attributes:
            return dict(zip(_from_r(r, value.do_slot("names")), items, strict=True))
        return items
    if value.typeof == r.RTYPES.STRSXP:
        # rpy2 would decode unmarked text by the locale that R started in.
        return [str(item) for item in r.baseenv["enc2utf8"](value)]
    array = np.array(r.baseenv["as.double"](value).memoryview()) if len(value) else np.empty(0)
    array[np.isnan(array)] = np.nan  # R's NA is a signalling NaN, of which NumPy would warn
    return array.reshape(tuple(value.do_slot("dim")), order="F") if "dim" in attributes else array


def _beyond_ascii(value: Any) -> str | None:
    """The first such text in a request."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return next(filter(None, map(_beyond_ascii, value)), None)
    return value if isinstance(value, str) and not value.isascii() else None


def _use_utf8(r: Any, locales: list[str]) -> bool:
    """Takes the first of `locales` that exists, or else keeps the user's own."""
    for name in locales:
        if r.baseenv["Sys.setlocale"]("LC_ALL", name)[0]:
            break
    return bool(r.evalr('l10n_info()[["UTF-8"]]')[0])


def _listen(source: IO[bytes], requests: "queue.Queue[Any]", scratch: str) -> None:
    """The pipe closes however the parent ends, and R must not outlive it."""
    try:
        while True:
            requests.put(pickle.load(source))
    finally:
        os.chdir(os.path.dirname(scratch))  # Windows cannot remove a folder that is in use
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def main(scratch: str, libraries: list[str], locales: list[str], scripts: list[str]) -> None:
    # Importing rpy2 already runs Rscript, which obeys the .Rprofile and .Renviron where it starts.
    os.chdir(scratch)
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever R and Stan print goes to the log
    requests: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(source, requests, scratch), daemon=True).start()

    import rpy2.rinterface as r

    options: Any = ("rpy2", "--quiet", "--no-save", "--no-restore", "--no-init-file")
    r.embedded.set_initoptions(options)
    r.initr()
    has_utf8 = _use_utf8(r, locales)
    r.baseenv[".libPaths"](r.StrSexpVector(libraries))
    for script in scripts:
        r.baseenv["source"](script, encoding="UTF-8")
    while True:
        name, request = requests.get()
        # R would respell such a name, and then fail to match it with its column.
        if not has_utf8 and (text := _beyond_ascii(request)):
            answer = {"unreadable": text}
        else:
            answer = _from_r(r, r.globalenv["run_job"](name, _to_r(r, request)))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
