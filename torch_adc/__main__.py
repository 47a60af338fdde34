"""Runs the `torch-adc` command as `python -m torch_adc`."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="torch-adc")
