"""One side of a comparison, in a process of its own. Each line of input asks for one timed run."""

import importlib
import json
import os
import resource
import sys
import time

if __name__ == "__main__":
    module, name, arguments = json.loads(sys.argv[1])
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a peer prints is no reply
    side = getattr(importlib.import_module(f"benchmarks.speed.{module}"), name)(*arguments)
    for _ in sys.stdin:
        start = time.perf_counter()
        result = side.run()
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(json.dumps([seconds, side.units, side.score(result), peak]), file=replies)
