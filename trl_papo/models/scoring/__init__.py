"""From masked states to log-probabilities: the policy, the packing of states, and the head."""
