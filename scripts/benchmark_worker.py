"""Times analyses for the benchmark, with whichever pymim is first on the path.

It reads a JSON request from each line, and uses only what every release has.
"""

import json
import sys
import time
import warnings

import pandas as pd

import pymim

warnings.simplefilter("ignore")
for line in sys.stdin:
    request = json.loads(line)
    index, target = (pd.read_csv(request.pop(role)) for role in ("index", "target"))
    start = time.perf_counter()
    result = pymim.mim(request.pop("formula"), index, "trt", target, **request)
    seconds = time.perf_counter() - start
    figures = {name: result.diagnostics.get(name) for name in ("sampler", "ess_bulk")}
    print(json.dumps(figures | {"seconds": seconds}), flush=True)
