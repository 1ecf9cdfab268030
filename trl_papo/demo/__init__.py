"""The pipeline at toy size: a model small enough for a CPU, and a task small enough for the model."""
