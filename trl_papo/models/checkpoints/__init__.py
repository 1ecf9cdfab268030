"""Finding, reading, checking and converting a model's files."""
