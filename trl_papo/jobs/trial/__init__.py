"""`trl-papo train --trial_run`: one cycle on the real weights, checked and timed."""
