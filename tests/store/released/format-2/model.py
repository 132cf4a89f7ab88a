import numpy as np


def forward(x):
    if x[1] > 1.05:
        raise ValueError("too fast")
    return x[0] * np.exp(-x[1] * np.arange(4))
