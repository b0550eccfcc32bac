"""The QuTiP path: operators, `build` and ``mesolve``. It never imports the fast paths."""
