"""A method with a loss of its own: `--algorithm examples/weighted_regression.py:WeightedRegression`."""

from trl_papo.algorithms import Algorithm


class WeightedRegression(Algorithm):
    """Fine-tunes on its own replies, each weighted by exp(advantage / temperature), with a falling temperature."""

    name = "weighted_regression"
    states_per_update = 2
    uses_old_policy = False
    whole_canvas = True  # its states show what follows the stop token

    def states(self, rollouts):
        rates = 0.2 + 0.8 * rollouts.uniform(1)  # (states, 1)
        masked = rollouts.uniform(rollouts.trained.shape[1]) < rates  # (states, canvas)
        return rollouts.masking(masked, weights=1 / (rates[:, 0] * rollouts.per_update))

    def loss(self, update):  # (rollouts,)
        temperature = 1 - 0.7 * self.trainer_state.global_step / self.trainer_state.max_steps
        liked = (update.token_advantages / temperature).exp().clamp(max=20)
        per_token = self.config.beta * update.token_kl() - liked * update.current
        return update.total(per_token) / update.lengths.clamp(min=1)
