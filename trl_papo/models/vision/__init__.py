"""From a picture to the tokens that a model reads."""
