"""Whether `sample` names the data that the prior cannot reach, and no others."""
