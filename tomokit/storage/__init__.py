"""Everything that is written to disk: datasets, results, checkpoints and the run's folder."""
