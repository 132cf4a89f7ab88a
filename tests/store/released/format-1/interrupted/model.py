import os
import time

import numpy as np

MATRIX = np.cos(np.outer(np.arange(1, 17), np.arange(1, 13)) ** 1.5)


def forward(x):
    time.sleep(float(os.environ.get("MODEL_SECONDS", 0)))
    if "MODEL_LEDGER" in os.environ:
        with open(os.environ["MODEL_LEDGER"], "a") as ledger:
            print(x.tobytes().hex(), file=ledger)
    return np.tanh(MATRIX @ x / 4)
