"""What the library adds: `python -m benchmarks.overhead`. Needs Linux and 16 GB of memory."""

import argparse

from . import large, small

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[1, 10], help="in ResNet-18s")
    parser.add_argument("--skip-small", action="store_true")
    options = parser.parse_args()
    if options.sizes:
        large.run(tuple(options.sizes))
    if not options.skip_small:
        small.run()
