"""The parts of ``python -m qutip_dqd``: its quantities, its flags and its report."""
