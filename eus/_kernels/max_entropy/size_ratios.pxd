from ..tools.common cimport i64
from ..tools.workspace cimport Workspace


# The low units, with pi <= 1/2, or the high ones. Each is seen from its own end.
cdef struct Side:
    int nodes           # the first points, 0 or NODES; listed units follow
    i64 points
    i64 units
    i64 degree          # of `terms`
    double mass         # the sum of t
    double* target      # t
    double* weight      # a node's multiplicity
    double* odds        # w, the working odds of leaving the end
    double* size_ratio  # Q(n - 1) / Q(n) on the low side, Q(n + 1) / Q(n) on the high
    double* terms       # the generating polynomial of how many leave this side's end


cdef struct Problem:
    Side side[2]
    i64 surplus         # low units in, less high units out
    double variance     # d
    bint by_angles
    double* sizes       # the Poisson size's distribution P, up to a factor
    double* odds_ratio  # exp(x): each point's working odds over its target odds


cdef int size_polynomials(Problem* problem, Workspace space) except -1 nogil
cdef double ratios_by_recursion(Problem* problem) noexcept nogil
cdef double ratios_by_angles(Problem* problem) noexcept nogil
