"""Run a method over a whole batch: tile by tile, averaged over noise, into users' arrays."""
