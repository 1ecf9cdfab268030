"""The rows of the study: each method's settings, and the ablations of PAPO."""

COMMITTED = {"algorithm": "papo", "trained_tokens": "committed", "process_reward_weight": 0.0}
OWN = {"papo_committed": COMMITTED, "d2": {"states_per_update": 4}, "tracerl": {"states_per_update": 4}}
DRAWING = ("papo_committed", "agrpo", "egspo")  # these share eight steps of a rollout among a cycle's μ updates
ON_POLICY = ("justgrpo", "tracerl", "agrpo", "fork_grpo")  # their authors take one update a cycle

# Each method's μ and learning rate, which did best in `study.py search`.
PICKED = {
    "papo": (4, 6e-4),
    "papo_committed": (4, 6e-4),
    "agrpo": (4, 6e-4),
    "egspo": (4, 6e-4),
    "fork_grpo": (4, 6e-4),
    "justgrpo": (4, 6e-4),
    "coupled_grpo": (4, 6e-4),
    "tracerl": (4, 6e-4),
    "gdpo": (4, 6e-4),
    "d_treerpo": (4, 6e-4),
    "espo": (4, 6e-4),
    "d2": (4, 6e-4),
    "unigrpo": (4, 6e-4),
    "spg": (4, 6e-4),
    "diffu_grpo": (4, 6e-4),
    "sapo": (4, 6e-4),
    "wd1": (4, 6e-4),
}


def method(name, mu, rate):
    own = OWN.get(name, {}) | ({"states_per_update": 8 // mu} if name in DRAWING else {})
    return {"algorithm": name, **own, "num_iterations": mu, "learning_rate": rate}


def searched(name):
    """List the pairs of μ and learning rate that a method is picked from."""
    return [(2, 3e-4), (2, 6e-4), (4, 3e-4), (4, 6e-4)] + [(1, 6e-4), (1, 1.2e-3)] * (name in ON_POLICY)


SEARCHED = {f"{name}-{mu}-{rate:g}": method(name, mu, rate) for name in PICKED for mu, rate in searched(name)}
ROWS = {name: method(name, *picked) for name, picked in PICKED.items()}
LEADING = FALLS = ()
