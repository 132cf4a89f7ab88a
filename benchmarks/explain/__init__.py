"""How true `explain` is: on generated problems whose Jacobians are known, and on wells against the adjoint."""
