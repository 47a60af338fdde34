"""The benchmark of accuracy against bytes sent, for every method and job."""
