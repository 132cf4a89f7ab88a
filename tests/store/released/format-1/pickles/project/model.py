import numpy as np


def forward(x):
    return x[0] * np.exp(-x[1] * np.arange(4))
