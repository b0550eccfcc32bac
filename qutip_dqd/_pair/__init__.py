"""The paper's equations as tables, the kernel, and transport. It never imports the QuTiP path."""
