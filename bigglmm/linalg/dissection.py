"""A program that gives METIS's nested dissection of a graph. `ordering.py` runs it, with its input and output piped.

While METIS works it takes over SIGTERM and SIGABRT, and a signal then crashes a process that has other threads. So
it gets a separate process, which imports as little as it can.
"""

import pickle
import sys
from array import array
from typing import Any

if __name__ == "__main__":
    import pymetis

    starts, neighbours = (memoryview(data).cast("q") for data in pickle.load(sys.stdin.buffer))
    order: Any = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))[0]
    sys.stdout.buffer.write(array("q", order))
