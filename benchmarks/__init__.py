"""The benchmarks. Run each one as ``python -m benchmarks.<name>``."""
