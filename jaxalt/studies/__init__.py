"""Monte Carlo studies: cells, chunks, metrics, checkpoints, executors; and plans checked by simulation."""
