"""The steps on a device, checked and resolved into the one timeline that every solver reads.

    users' steps ── schedule ──> plain numbers ── resolved_steps ──> pieces ──> a solver

`experiment` holds all of it for one request, and `pieces` states the Hamiltonian.
"""
