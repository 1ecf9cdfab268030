"""What training records about a run, and the page that shows it."""
