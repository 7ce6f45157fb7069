"""Speed, and no mathematics: packed rows, machine code, the choice of step size."""
