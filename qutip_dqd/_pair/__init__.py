"""The fast paths, derived from the paper's equations. They never import the QuTiP path."""
