"""What the library costs in time and memory, as ratios taken in one run."""
