"""The benchmark of the library's time and memory, relative to baselines from the same run."""
