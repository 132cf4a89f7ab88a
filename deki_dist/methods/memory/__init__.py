"""The default method: it remembers its runs, and learns from them the Jacobian and which parameters matter."""
