"""The inner loops, with one copy for each instruction set."""
