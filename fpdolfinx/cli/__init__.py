"""The command line: options in, exit codes out."""

import os


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads, or it starts a thread for each core.
    from fpdolfinx.cli.ending import run_to_exit

    run_to_exit()
