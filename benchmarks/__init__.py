"""Speed and memory against fairly tuned baselines. Run ``python -m benchmarks``."""
