"""A run's folder and the formats in it. `RunFolder` knows what a run consists of. Nothing here imports torch."""
