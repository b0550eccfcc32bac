"""Split the elements of ρ into closed subsets, and write each as terms and weights."""
