"""Chooses, at import, the widest vector loops that the processor runs."""

cdef extern from "loops.h":
    const Loops eus_baseline_loops
    const Loops* eus_widest_loops()


def use_widest(bint widest):
    """Switch between the widest loops and the baseline; returns whether wider ones are in use."""
    global loops
    loops = eus_widest_loops() if widest else &eus_baseline_loops
    return loops != &eus_baseline_loops


use_widest(True)
