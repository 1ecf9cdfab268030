"""What an algorithm is given of a cycle's rollouts, and the ways in which it can make states of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.sampling import Trajectory


@dataclass(frozen=True)
class Rollouts:
    """This holds one process's share of a cycle's rollouts, with what an algorithm needs to make states of them.

    A rollout is trained on in μ updates, with K states in each. States are laid out by rollout, then by update, then by
    their place in that update. Every process must call `mean`, `group_accuracy`, `finished_accuracy` and `step_modules`
    equally often, because each waits for the others.

    Attributes:
        trajectory: The record of the rollouts, one a row.
        trained: The positions whose tokens may be trained on, of shape (rows, canvas).
        iterations: The number of states that are wanted of each rollout, which is μ · K.
        diffusion_steps: The number of denoising steps that were planned.
        drawn_steps: The steps that were drawn, of shape (rows, μ · K). None if the algorithm draws none, and in
            `choose_steps` and `step_weights`.
        generators: A source of noise for each row, on the CPU, which does not depend on the number of processes.
        finished_accuracy: Given n rows and n steps, finishes those states afresh and returns each one's accuracy.
        group_accuracy: Returns the mean accuracy of each rollout's group, of shape (rows,).
        per_update: K.
        block_length: The number of tokens in a block.
        block_causal: Whether the model hides later blocks from earlier ones.
        shared_with_prompt: How many of each prompt's tokens lie in the canvas's first block, of shape (rows, 1).
        group_size: The number of rollouts of each prompt. A group's rows are next to each other.
        first_row: The place of this process's first row among the rows of all processes.
        group_generator: Given a group's number, returns a new source of noise for that group.
        mean: Returns the mean over the first dimension of a tensor, taken over all processes.
        rewards: Each rollout's total reward, of shape (rows,). It is NaN where every reward returned None.
        entropies: Each step's mean entropy over its trained positions (Eq. 6), of shape (rows, steps). It is NaN for a
            step that has nothing to train on.
        policy: The distribution that is trained.
        training: False for the rollouts of an evaluation, in which no gradient can be taken.
        step_modules: Updates the algorithm's own modules by the gradients that they hold, and clears those.
    """

    trajectory: Trajectory
    trained: Tensor
    iterations: int
    diffusion_steps: int
    drawn_steps: Tensor | None
    generators: list[torch.Generator]
    finished_accuracy: Callable[[Tensor, Tensor], Tensor]
    group_accuracy: Callable[[], Tensor]
    per_update: int = 1
    block_length: int = 1
    block_causal: bool = False
    shared_with_prompt: Tensor | int = 0
    group_size: int = 1
    first_row: int = 0
    group_generator: Callable[[int], torch.Generator] = lambda _: torch.Generator()
    mean: Callable[[Tensor], Tensor] = lambda values: values.float().mean(dim=0)
    rewards: Tensor = field(default_factory=lambda: torch.zeros(0))
    entropies: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    policy: Policy | None = None
    training: bool = True
    step_modules: Callable[[], None] = lambda: None

    @property
    def rows(self) -> Tensor:
        """This is the row that each state belongs to, of shape (rows · μ · K,)."""
        return torch.arange(len(self.trained), device=self.trained.device).repeat_interleave(self.iterations)

    @property
    def slots(self) -> Tensor:
        """This is each state's place within its update, from 0 to K - 1, of shape (rows · μ · K,)."""
        return torch.arange(len(self.trained) * self.iterations, device=self.trained.device) % self.per_update

    @property
    def blocks(self) -> Tensor:
        """This is the number of the block that each position lies in, from 0, of shape (rows, canvas)."""
        positions = torch.arange(self.trained.shape[1], device=self.trained.device).expand_as(self.trained)
        return (self.shared_with_prompt + positions) // self.block_length

    def uniform(self, columns: int) -> Tensor:
        """Draw fresh numbers from 0 to 1 for every state, of shape (rows · μ · K, columns)."""
        noise = [torch.rand((self.iterations, columns), generator=generator) for generator in self.generators]
        return torch.cat(noise).to(self.trained.device)

    def group_uniform(self) -> Tensor:
        """Give each state a number from 0 to 1 that is the same throughout its group, and on every call."""
        groups = [(self.first_row + row) // self.group_size for row in range(len(self.trained))]
        noise = [torch.rand(self.iterations, generator=self.group_generator(group)) for group in groups]
        return torch.cat(noise).to(self.trained.device)

    def states(self, canvas: Tensor, masked: Tensor, synthetic: bool, prompt_ids: Tensor | None = None) -> States:
        """Make states that score the final tokens under the given canvases.

        Args:
            canvas: What the model is fed after each prompt, of shape (rows · μ · K, canvas).
            masked: The positions to score, of the same shape. Those that are not `trained` are left out.
            synthetic: Whether masks may lie anywhere, and not only as a rollout leaves them.
            prompt_ids: Prompts to feed in place of the rollouts' own, of shape (rows · μ · K, prompt).
        """
        trajectory, rows = self.trajectory, self.rows
        prompt_ids = trajectory.prompt_ids[rows] if prompt_ids is None else prompt_ids
        scored = masked & self.trained[rows]
        return States(prompt_ids, trajectory.prompt_mask[rows], canvas, trajectory.tokens[rows], scored, synthetic)

    def masking(
        self,
        masked: Tensor,
        scored: Tensor | None = None,
        prompt_ids: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> States:
        """Make states by putting masks on the finished canvases.

        Args:
            masked: Where the masks go, of shape (rows · μ · K, canvas).
            scored: The masks that are scored, if not all are.
            prompt_ids: Prompts to feed in place of the rollouts' own.
            weights: Each state's weight in the loss, of shape (rows · μ · K,), or each token's, in the shape of
                `masked`. A method's own loss finds them in `update.weights`.
        """
        tokens = self.trajectory.tokens[self.rows]
        if masked.dim() > 1 and len(masked) not in (1, len(tokens)):
            raise PapoError(
                f"masking() was given the shape {tuple(masked.shape)}, not {tuple(tokens.shape)}: each rollout has "
                f"{self.iterations} states. Index what you have for each rollout by rollouts.rows."
            )
        canvas = tokens.masked_fill(masked, self.trajectory.special.mask)
        return weighted(self.states(canvas, masked if scored is None else scored, True, prompt_ids), weights)

    def replaying(self, steps: Tensor, weights: Tensor | None = None) -> States:
        """Rebuild the canvases that the rollouts saw. Each scores the tokens that its step committed.

        Args:
            steps: One step for each state, of shape (rows · μ · K,).
            weights: The states' weights in the loss, as `masking` takes them.
        """
        if self.trajectory.drafts is not None:
            raise PapoError("replaying() needs each token to be written by one step, and these rollouts have edits.")
        committed = self.trajectory.commit_step[self.rows] == steps[:, None]
        return weighted(self.states(self.trajectory.state(self.rows, steps), committed, synthetic=False), weights)


def weighted(states: States, weights: Tensor | None) -> States:
    """Give the states with their weights in the loss, which have the shape (states,) or (states, canvas)."""
    if weights is None:
        return states
    return replace(states, weights=weights.reshape(len(weights), -1).float() * states.scored)
