"""A table of three million trials: writing it, and reading it as `fit` does."""

from pathlib import Path

import numpy as np

import fpdolfinx as fp
from fpdolfinx.questions.fit.durations.trials import trials_from
from fpdolfinx.questions.fit.study import Data, read

ROWS = 3_000_000
PIECE = 50_000


def write_table(path: str | Path, rows: int = ROWS) -> None:
    """Nearly every duration is distinct, which is the costly case."""
    random = np.random.default_rng(0)
    with open(path, "w", encoding="utf-8") as file:
        file.write("trial,subject,rt,correct,coh\n")
        for start in range(0, rows, PIECE):
            count = min(PIECE, rows - start)
            times = (0.3 + random.wald(0.5, 1, count)).tolist()
            exits = random.integers(2, size=count).tolist()
            levels = random.choice([0, 0.032, 0.128, 0.512], count).tolist()
            for trial, (time, side, level) in enumerate(zip(times, exits, levels, strict=True), start):
                file.write(f"{trial},s{trial // 1000},{time:.6f},{side},{level}\n")


def read_table(path: str | Path) -> int:
    """The number of trials that were read, with their durations, exits and conditions."""
    model = fp.Model(["x"], [fp.Region("all", ["coh"], [1])], parameters={"coh": 0})
    data = Data(path, model, are_series=False)
    trials, _ = read(
        data,
        ["rt", "correct"],
        "rt > 0.1",
        lambda tables: trials_from([tables[0][1]], data, "rt", "correct", "1=upper,0=lower", ["lower", "upper"]),
    )
    return len(trials.durations)
