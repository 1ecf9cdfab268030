"""Writes a trained model so that it stands wherever its starting model stood. Only what training changed differs."""
