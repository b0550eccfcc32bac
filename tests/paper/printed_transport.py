"""The paper's Sec. III C, its Appendix B and both tables, transcribed.

Populations are dictionaries keyed by the paper's numbers. T, E and C are W_T, W_E and W_C; `ud`
and `du` are W_C↑↓ and W_C↓↑.
"""

from numpy import exp

A5, A6, A9, A11 = (5, 7, 1, 3), (6, 8, 2, 4), (9, 10, 1, 2), (11, 12, 3, 4)


def rate_equations(r, T, E, ud, du):
    """Return every dρ/dt, without the delay in the argument."""
    d = {i: -2 * T * r[i] for i in range(1, 5)}
    for rows, source, partner, gain, loss in (
        ((5, 6), 4, 2, ud, du), ((7, 8), 4, -2, du, ud),
        ((9, 11), 8, 1, ud, du), ((10, 12), 8, -1, du, ud),
    ):  # fmt: skip
        d |= {i: T * r[i - source] + gain * r[i + partner] - (E + T + loss) * r[i] for i in rows}
    d[13] = T * (r[5] + r[9]) + ud * (r[14] + r[15]) - 2 * (E + du) * r[13]
    d[14] = T * (r[6] + r[10]) + du * r[13] + ud * r[16] - (2 * E + ud + du) * r[14]
    d[15] = T * (r[7] + r[11]) + du * r[13] + ud * r[16] - (2 * E + ud + du) * r[15]
    d[16] = T * (r[8] + r[12]) + du * (r[14] + r[15]) - 2 * (E + ud) * r[16]
    d |= {i: E * r[i - 12] - T * r[i] for i in range(17, 25)}
    for rows, source, partner, gain, loss in (
        ((25, 27), 12, 1, ud, du), ((26, 28), 12, -1, du, ud),
        ((29, 30), 16, 2, ud, du), ((31, 32), 16, -2, du, ud),
    ):  # fmt: skip
        for i in rows:
            d[i] = T * r[i - 8] + E * r[i - source] + gain * r[i + partner] - (E + loss) * r[i]
    return d | {i: E * (r[i - 8] + r[i - 4]) for i in range(33, 37)}


def coefficients_a_to_d(r, T, E, ud, du):
    W, A, B, C, D = ud + du, {}, {}, {}, {}
    for key in (A5, A6, A9, A11):
        i, j, k, m = key
        A[key] = (du * r[i] - ud * r[j]) / W + T * (-du * r[k] + ud * r[m]) / (W * (E - T + W))
        B[key] = ud / W * (r[i] + r[j] - T / (E - T) * (r[k] + r[m]))
        C[k, m] = T / (E - T) * ((E - T + ud) * r[k] + ud * r[m]) / (E - T + W)
        D[k, m] = T / (E - T) * (du * r[k] + (E - T + du) * r[m]) / (E - T + W)
    return A, B, C, D


def states_1_to_12(r, T, E, ud, du, t):
    A, B, C, D = coefficients_a_to_d(r, T, E, ud, du)
    fast, middle, slow = exp(-(E + T + ud + du) * t), exp(-(E + T) * t), exp(-2 * T * t)
    out = {i: r[i] * slow for i in range(1, 5)}
    for key in (A5, A6, A9, A11):
        out[key[0]] = A[key] * fast + B[key] * middle + C[key[2:]] * slow
        out[key[1]] = -A[key] * fast + du / ud * B[key] * middle + D[key[2:]] * slow
    return out


def coefficients_13_to_16(r, T, E, W):
    A, B, C, D = coefficients_a_to_d(r, T, E, W, W)
    g, below = E - T + W, (E - T) * (E - T + 2 * W)

    def h13(a5, a6, a9, a11):
        return T * (g * (a5 + a9) + W * (a6 + a11)) / below

    def h14(a5, a6, a9, a11):
        return T * (W * (a5 - a11) + g * (a6 - a9)) / below

    def k14(b5, b6, b9, b11):
        return T * (W * (b5 + b11) + g * (b6 + b9)) / below

    def l13(c12, c13, d24, d34):
        top = (2 * g**2 - W**2) * (c12 + c13) + W**2 * (d24 + d34)
        return T * (top + W * g * (C[2, 4] + C[3, 4] + D[1, 2] + D[1, 3])) / (4 * below * g)

    def l14(c24, c34, d12, d13):
        top = W * g * (C[1, 2] + C[1, 3] + D[2, 4] + D[3, 4]) + 2 * g**2 * (c24 + d12)
        return T * (top + W**2 * (c34 - c24 - d12 + d13)) / (4 * below * g)

    a, b = ([x[key] for key in (A5, A6, A9, A11)] for x in (A, B))
    a_swapped, b_swapped = ([x[key] for key in (A6, A5, A11, A9)] for x in (A, B))
    H = {13: h13(*a), 14: h14(*a), 15: -h14(*a_swapped), 16: -h13(*a_swapped)}
    K = {13: h13(*b), 14: k14(*b), 15: k14(*b_swapped), 16: -h13(*[-x for x in b_swapped])}
    L = {
        13: l13(C[1, 2], C[1, 3], D[2, 4], D[3, 4]),
        14: l14(C[2, 4], C[3, 4], D[1, 2], D[1, 3]),
        15: l14(C[3, 4], C[2, 4], D[1, 3], D[1, 2]),
        16: l13(D[2, 4], D[3, 4], C[1, 2], C[1, 3]),
    }
    e = (-r[13] + r[16] + H[13] - H[16] + K[13] - K[16] + L[13] - L[16]) / 2
    e_tilde = (r[14] - r[15] - H[14] + H[15] - K[14] + K[15] - L[14] + L[15]) / 2
    f = (r[13] + r[14] + r[15] + r[16] - 2 * (K[14] + K[15]) - sum(L.values())) / 2
    f_tilde = -r[13] + r[14] + r[15] - r[16] - 2 * (H[14] + H[15])
    f_tilde = (f_tilde + L[13] - L[14] - L[15] + L[16]) / 2
    return e, e_tilde, f, f_tilde, H, K, L


def states_13_to_16(r, T, E, W, t):
    e, e_tilde, f, f_tilde, H, K, L = coefficients_13_to_16(r, T, E, W)
    return {
        i: first * exp(-2 * (E + W) * t)
        + f / 2 * exp(-2 * E * t)
        + sign * f_tilde / 2 * exp(-2 * (E + 2 * W) * t)
        + H[i] * exp(-(E + T + 2 * W) * t)
        + K[i] * exp(-(E + T) * t)
        + L[i] * exp(-2 * T * t)
        for i, first, sign in ((13, -e, -1), (14, e_tilde, 1), (15, -e_tilde, 1), (16, e, -1))
    }


def table_one(r, T, E, W):
    """Return (A_i, B_i, C_i) for i from 17 to 24."""
    A, B, C, D = coefficients_a_to_d(r, T, E, W, W)
    rows = {
        17: (-1, A5, C), 18: (-1, A6, C), 19: (1, A5, D), 20: (1, A6, D),
        21: (-1, A9, C), 22: (1, A9, D), 23: (-1, A11, C), 24: (1, A11, D),
    }  # fmt: skip
    return {
        i: (sign * E * A[key] / (E + 2 * W), B[key], E / T * last[key[2:]])
        for i, (sign, key, last) in rows.items()
    }


def states_17_to_24(r, T, E, W, t):
    return {
        i: a * exp(-(E + T + 2 * W) * t)
        - b * exp(-(E + T) * t)
        - c * exp(-2 * T * t)
        + (r[i] - a + b + c) * exp(-T * t)
        for i, (a, b, c) in table_one(r, T, E, W).items()
    }


def terms_25_to_32(r, T, E, W):
    """Return each state's P, Q and M_1 to M_7, and the nine rates that they decay with."""
    A, B, C, D = coefficients_a_to_d(r, T, E, W, W)
    e, et, f, ft, H, K, L = coefficients_13_to_16(r, T, E, W)
    left = {i: -a + b + c for i, (a, b, c) in table_one(r, T, E, W).items()}

    def m(own, other, sign, e1, e2):
        (n1, x1, a1, b1, c1), (n2, x2, a2, b2, c2) = own, other
        fourth = -(T + W) * ((E + 2 * W) * H[n1] - T * a1) + W * ((E + 2 * W) * H[n2] - T * a2)
        sixth = (E - 2 * T + W) * (L[n1] - c1) + W * (L[n2] - c2)
        return [
            ((E + W) * e1 + W * e2) / (E + 2 * W),
            -f / 2,
            sign * E / (2 * (E + 2 * W)) * ft,
            E * fourth / (T * (E + 2 * W) * (T + 2 * W)),
            ((W - T) * (E * K[n1] - T * b1) + W * (E * K[n2] - T * b2)) / (T * (T - 2 * W)),
            E * sixth / ((E - 2 * T + 2 * W) * (E - 2 * T)),
            T * ((E - T + W) * left[x1] + W * left[x2]) / ((E - T + 2 * W) * (E - T)),
        ]

    # The second table: what stands for 13, 17, A, B and C; then for 14, 18, ...; then for E and Ẽ.
    substitutions = {
        (25, 26): ((13, 17, A[A5], B[A5], C[1, 3]), (14, 18, A[A6], B[A6], C[2, 4]), e, et),
        (28, 27): ((16, 20, -A[A6], B[A6], D[2, 4]), (15, 19, -A[A5], B[A5], D[1, 3]), -e, -et),
        (29, 31): ((13, 21, A[A9], B[A9], C[1, 2]), (15, 23, A[A11], B[A11], C[3, 4]), e, -et),
        (32, 30): ((16, 24, -A[A11], B[A11], D[3, 4]), (14, 22, -A[A9], B[A9], D[1, 2]), -e, et),
    }
    terms = {}
    for (i, j), (first, second, e1, e2) in substitutions.items():
        Mi, Mj = m(first, second, 1, e1, e2), m(second, first, -1, -e2, -e1)
        P, Q = -(sum(Mi) + sum(Mj)) / 2, -(sum(Mi) - sum(Mj)) / 2
        terms[i], terms[j] = [P, Q, *Mi], [P, -Q, *Mj]
    rates = [E, E + 2 * W, 2 * (E + W), 2 * E, 2 * (E + 2 * W), E + T + 2 * W, E + T, 2 * T, T]
    return terms, rates


def states_25_to_36(r, T, E, W, t):
    terms, rates = terms_25_to_32(r, T, E, W)
    out = {i: sum(c * exp(-k * t) for c, k in zip(terms[i], rates, strict=True)) for i in terms}
    for j, m, n in ((33, 25, 29), (34, 26, 30), (35, 27, 31), (36, 28, 32)):
        triples = zip(terms[m], terms[n], rates, strict=True)
        out[j] = E * sum((a + b) / k * (1 - exp(-k * t)) for a, b, k in triples)
    return out


def special_initial(rho1, rho2, T, travel):
    """Return ρ1 to ρ16 at t_travel, with no flips."""
    stay, out = exp(-T * travel), {}
    for value, dots, mixed, channels in (
        (rho1, (1, 4), (5, 8, 9, 12), (13, 16)),
        (rho2, (2, 3), (6, 7, 10, 11), (14, 15)),
    ):
        out |= dict.fromkeys(dots, value * stay**2)
        out |= dict.fromkeys(mixed, value * stay * (1 - stay))
        out |= dict.fromkeys(channels, value * (1 - stay) ** 2)
    return out


def special_exit(dots, mixed, channels, T, E, t):
    """Return ρ33 from ρ1, ρ5 and ρ13 at t_travel, or ρ34 from ρ2, ρ6 and ρ14."""
    g = E - T
    return (
        (channels - 2 * T / g * mixed + T**2 / g**2 * dots) * exp(-2 * E * t)
        + (-2 * channels - 2 * (E - 2 * T) / g * mixed + 2 * T / g * dots) * exp(-E * t)
        + 2 * E / g * (mixed - T / g * dots) * exp(-(E + T) * t)
        - 2 * E / g * (mixed + dots) * exp(-T * t)
        + E**2 / g**2 * dots * exp(-2 * T * t)
        + channels + 2 * mixed + dots
    )  # fmt: skip
