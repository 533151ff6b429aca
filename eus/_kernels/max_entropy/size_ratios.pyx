"""The inclusion odds that given working odds lead to, through ratios of size probabilities.

With Q the distribution of the Poisson size without a point, the point's odds in the design are
w Q(n - 1) / Q(n) on the low side, and w Q(n + 1) / Q(n) on the high side.
"""

from libc.math cimport M_PI, atan2, cos, exp, log1p, sin, sqrt
from libc.string cimport memset

from ..vector.dispatch cimport NODES
from .characteristic cimport angle_count, is_kept

cdef enum:
    # 25 leavers matter only at a mass of 2 or more, and a node's odds are then below about 1/10.
    POWER_SUMS = 24


cdef inline i64 most_leavers(double mass) noexcept nogil:
    """More units than this leave an end with a chance below exp(-75), by Chernoff's bound."""
    return <i64>(24 + 1.5 * mass + sqrt(100 * mass))


cdef int size_polynomials(Problem* problem, Workspace space) except -1 nogil:
    """Fix each side's degree, and take the memory."""
    cdef Side* side
    cdef int h
    for h in range(2):
        side = &problem.side[h]
        side.degree = min(side.units if side.nodes else side.points, most_leavers(side.mass))
        if problem.side[1 - h].points == 0:
            side.degree = min(side.degree, 1 + (-problem.surplus if h else problem.surplus))
        side.degree = side.degree if side.points else 0
        side.terms = space.reals(side.degree + 1)
    problem.sizes = space.reals(problem.side[0].degree + problem.side[1].degree + 1)
    return 0


cdef void expand(Side* side) noexcept nogil:
    """The product of (1 + w x) over a side: the nodes by Newton's identities, then the rest."""
    cdef double signed_sums[POWER_SUMS + 1]
    cdef double* terms = side.terms
    cdef double power, total
    cdef i64 i, j, top = side.degree if side.nodes else 0
    memset(terms, 0, 8 * (side.degree + 1))
    memset(signed_sums, 0, sizeof(signed_sums))
    terms[0] = 1
    for i in range(side.nodes):
        power = side.weight[i] * side.odds[i]
        for j in range(1, min(top, <i64>POWER_SUMS) + 1):
            signed_sums[j] += power
            power *= -side.odds[i]
    for j in range(1, top + 1):
        total = 0
        for i in range(1, min(j, <i64>POWER_SUMS) + 1):
            total += signed_sums[i] * terms[j - i]
        terms[j] = total / j
    for i in range(side.nodes, side.points):
        top = min(top + 1, side.degree)
        power = side.odds[i]
        for j in range(top, 0, -1):
            terms[j] += power * terms[j - 1]


cdef double ratios_by_recursion(Problem* problem) noexcept nogil:
    """From the size distribution P itself. Returns P(n - 1) / P(n + 1).

    Q(n - 1) is the sum of (-w)**k P(n - 1 - k). Its terms fall, because P is log-concave and
    the point's odds are at most 1, so the sum is stable.
    """
    cdef Side* low = &problem.side[0]
    cdef Side* high = &problem.side[1]
    cdef Side* side
    cdef double* sizes = problem.sizes
    cdef i64 i, j, h, last = low.degree + high.degree, middle = problem.surplus + high.degree
    cdef double term
    expand(low)
    expand(high)
    memset(sizes, 0, 8 * (last + 1))
    for j in range(high.degree + 1):
        for i in range(low.degree + 1):
            sizes[i + high.degree - j] += low.terms[i] * high.terms[j]
    for h in range(2):
        side = &problem.side[h]
        memset(side.size_ratio, 0, 8 * side.points)
        for j in range(last - middle if h else middle):
            term = sizes[last - j if h else j]
            for i in range(side.points):
                side.size_ratio[i] = term - side.odds[i] * side.size_ratio[i]
        for i in range(side.points):
            side.size_ratio[i] /= sizes[middle] - side.odds[i] * side.size_ratio[i]
    return sizes[middle - 1] / sizes[middle + 1]


cdef double ratios_by_angles(Problem* problem) noexcept nogil:
    """From the characteristic function of the size, about its mean. Returns the same ratio."""
    cdef double at_n[2 * NODES]      # Q(n), up to a factor
    cdef double beside_n[2 * NODES]  # Q(n - 1), or Q(n + 1)
    cdef double neighbour[2]         # P(n - 1) and P(n + 1)
    cdef i64 k = 1, K = angle_count(problem.variance)
    cdef double angle, versine, sine, modulus, phase, p, turn, norm, across
    cdef double real, imag, next_real, next_imag  # phi about n, and about its neighbour
    cdef Side* side
    cdef int h, i
    for i in range(2 * NODES):
        at_n[i] = beside_n[i] = 0.5
    neighbour[0] = neighbour[1] = 0.5
    while is_kept(k, K, problem.variance):
        angle = 2 * M_PI * k / K
        versine, sine, modulus, phase = 2 * sin(angle / 2) ** 2, sin(angle), 0, 0
        for h in range(2):
            side = &problem.side[h]
            for i in range(side.points):
                p = side.odds[i] / (1 + side.odds[i])
                modulus += side.weight[i] * log1p(-2 * p * (1 - p) * versine)
                turn = atan2(p * sine, 1 - p * versine) - angle * side.target[i]
                phase += side.weight[i] * (-turn if h else turn)
        modulus = exp(modulus / 2)
        real, imag = modulus * cos(phase), modulus * sin(phase)
        for h in range(2):
            side = &problem.side[h]
            next_real = real * (1 - versine) - imag * sine
            next_imag = real * sine + imag * (1 - versine)
            neighbour[h] += next_real
            for i in range(side.points):
                p = side.odds[i] / (1 + side.odds[i])
                norm, across = 1 / (1 - 2 * p * (1 - p) * versine), 1 - p * versine
                at_n[h * NODES + i] += (real * across + imag * p * sine) * norm
                beside_n[h * NODES + i] += (next_real * across + next_imag * p * sine) * norm
            imag = -imag  # the high side sees the mirror image
        k += 1
    for h in range(2):
        for i in range(problem.side[h].points):
            problem.side[h].size_ratio[i] = beside_n[h * NODES + i] / at_n[h * NODES + i]
    return neighbour[0] / neighbour[1]
