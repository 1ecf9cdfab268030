"""The rows of the study: each method's settings, and the ablations of PAPO."""

COMMITTED = {"algorithm": "papo", "trained_tokens": "committed", "process_reward_weight": 0.0}
OWN = {"papo_committed": COMMITTED, "d2": {"states_per_update": 4}, "tracerl": {"states_per_update": 4}}
DRAWING = ("papo_committed", "agrpo", "egspo")  # these share eight steps of a rollout among a cycle's μ updates
ON_POLICY = ("justgrpo", "tracerl", "agrpo", "fork_grpo")  # their authors take one update a cycle

# Each method's μ and learning rate: the best in `study.py search`, by the mean of accuracy at the end and over the run.
PICKED = {
    "papo_committed": (4, 3e-4),
    "egspo": (4, 3e-4),
    "agrpo": (4, 3e-4),
    "gdpo": (4, 3e-4),
    "d_treerpo": (4, 3e-4),
    "tracerl": (4, 3e-4),
    "coupled_grpo": (4, 6e-4),
    "espo": (2, 6e-4),
    "papo": (4, 3e-4),
    "justgrpo": (2, 6e-4),
    "d2": (4, 3e-4),
    "unigrpo": (2, 6e-4),
    "spg": (4, 6e-4),
    "fork_grpo": (2, 3e-4),
    "diffu_grpo": (4, 3e-4),
    "sapo": (4, 6e-4),
    "wd1": (4, 3e-4),
}


def method(name, mu, rate):
    own = OWN.get(name, {}) | ({"states_per_update": 8 // mu} if name in DRAWING else {})
    return {"algorithm": name, **own, "num_iterations": mu, "learning_rate": rate}


def searched(name):
    """List the pairs of μ and learning rate that a method is picked from."""
    return [(2, 3e-4), (2, 6e-4), (4, 3e-4), (4, 6e-4)] + [(1, 6e-4), (1, 1.2e-3)] * (name in ON_POLICY)


SEARCHED = {f"{name}-{mu}-{rate:g}": method(name, mu, rate) for name in PICKED for mu, rate in searched(name)}
ROWS = {name: method(name, *picked) for name, picked in PICKED.items()}

# Each ablation has the μ and the rate of the row that it changes.
ABLATIONS = {
    "papo-no-process": ROWS["papo"] | {"process_reward_weight": 0.0},
    "papo-no-process-uniform": ROWS["papo"] | {"process_reward_weight": 0.0, "entropy_alpha": 0.0},
    "papo_committed-masked": ROWS["papo_committed"] | {"trained_tokens": "masked"},
    "papo_committed-uniform": ROWS["papo_committed"] | {"entropy_alpha": 0.0},
    "papo_committed-process": ROWS["papo_committed"] | {"process_reward_weight": 1.0},
}
ROWS |= ABLATIONS
LEADING = ("papo_committed", "papo", "egspo", "agrpo", "diffu_grpo", *ABLATIONS)  # diffu_grpo replays nothing
FALLS = ("papo", "papo_committed")

# This variant's weight did best on the graded chain, so it is judged on the other task with a graded reward.
DRAFT = {"algorithm": "benchmarks/draft_credit.py:DraftCredit", "process_reward_weight": 0.3}
ON_REPEATS_ALONE = {"papo_committed-draft": ROWS["papo_committed"] | DRAFT}
