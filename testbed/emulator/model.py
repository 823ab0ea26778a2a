# mypy: disallow-subclassing-any=false
"""What the trainer trains: a few weights with sleeps for compute, and the same model in one process to check it by."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

WIDTH = 12
"""A chunk's weights. The number of replicas that hold the same ones must divide it."""
FLOAT_BYTES = 4

_LEARNING_RATE = 0.5


@dataclass(frozen=True)
class Settings:
    """Sizes are those of one process, times are those of a whole stage, and the lists have an entry for each stage."""

    store: str
    steps: int
    schedule: str
    """PyTorch's name for it."""
    stage_of_chunk: list[int]
    micro_batches: int
    activation_bytes: int
    forward_seconds: float
    backward_seconds: float
    weight_backward_seconds: float
    """The part of the backward pass that gives the weights' gradients."""
    optimizer_seconds: float
    gradient_bytes: list[int]
    parameter_bytes: list[int] | None
    """With these, each replica updates a part of the weights, and then they are gathered."""
    experts: int
    """So many neighbouring replicas each hold one expert, which takes an equal run of every micro-batch's rows."""
    token_copies: int
    """How many times a row is sent to its expert. With none, the model is dense."""
    traces: str
    """The folder to which each rank writes its profiler trace."""
    traced_steps: int
    """How many steps are traced, after two that are not."""
    record_shapes: bool = False
    """Whether the traces have gloo's sizes."""

    @property
    def stages(self) -> int:
        return len(self.gradient_bytes)

    @property
    def chunks(self) -> int:
        """Those of the whole model."""
        return len(self.stage_of_chunk)

    @property
    def rows(self) -> int:
        """Those of a micro-batch."""
        return self.experts * max(self.activation_bytes // (WIDTH * FLOAT_BYTES * self.experts), 1)

    @property
    def learning_rate(self) -> float:
        return _LEARNING_RATE / self.chunks

    def batch(self, replica: int) -> tuple[torch.Tensor, torch.Tensor]:
        """A replica's inputs and targets, the same in every step."""
        inputs = torch.randn(self.micro_batches * self.rows, WIDTH, generator=torch.Generator().manual_seed(replica))
        return inputs, inputs * torch.linspace(1, 2 + replica, WIDTH)


def _first_weights(expert: int) -> torch.Tensor:
    """The experts differ from the start, so that a row which reaches the wrong one shows in the loss."""
    return torch.full((WIDTH,), 1 + expert / 4)


class Sleep(NamedTuple):
    """A piece of compute that has run."""

    chunk: int
    letter: str
    """F for forward, I for the input's gradient or W for the weights', as in a schedule's table."""
    seconds: float


class _OnBackward(torch.autograd.Function):
    """Passes values on, and makes a call when their gradient is computed."""

    @staticmethod
    def forward(context: Any, values: torch.Tensor, call: Any) -> torch.Tensor:
        context.call = call
        return values.clone()

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        context.call()
        return gradients[0], None


class ExpertGroup(NamedTuple):
    """The same ranks twice over, so that no connection carries data both ways.

    Gloo sends nothing until the receiver says that it is ready, and that notice queues behind the receiver's own data.
    On one connection, the two directions of an all-to-all would often take turns.
    """

    upward: dist.ProcessGroup
    downward: dist.ProcessGroup

    def exchange(self, values: torch.Tensor) -> torch.Tensor:
        """Sends values[i] to member i, and returns what each member sent here."""
        values = values.contiguous()
        received = torch.empty_like(values)
        own = self.upward.rank()
        below = [int(member < own) for member in range(len(values))]
        above = [int(member > own) for member in range(len(values))]
        halves = [
            dist.all_to_all_single(received[:own], values[own + 1 :], below, above, self.upward, async_op=True),
            dist.all_to_all_single(received[own + 1 :], values[:own], above, below, self.downward, async_op=True),
        ]
        received[own] = values[own]
        for half in halves:
            half.wait()
        return received


class _AllToAll(torch.autograd.Function):
    """Sends each member of a group its part of the values, and the gradients back the same way."""

    @staticmethod
    def forward(context: Any, values: torch.Tensor, group: ExpertGroup) -> torch.Tensor:
        context.group = group
        return group.exchange(values)

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        return context.group.exchange(gradients[0]), None


class Chunk(torch.nn.Module):
    """A piece of the model, which scales each column by a weight. It adds each of its sleeps to `sleeps`."""

    def __init__(self, settings: Settings, number: int, expert_group: ExpertGroup, sleeps: list[Sleep]) -> None:
        super().__init__()
        self.number = number
        self.weight = torch.nn.Parameter(_first_weights(expert_group.upward.rank()))
        self._settings = settings
        self._expert_group = expert_group
        self._sleeps = sleeps

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """A zero-bubble schedule goes back over the product twice, once to each factor. So one half of the backward
        pass sleeps after the product, and the other on the weights' own branch."""
        settings = self._settings
        input_seconds = settings.backward_seconds - settings.weight_backward_seconds
        self._sleep("F", settings.forward_seconds)
        weight = _OnBackward.apply(self.weight, lambda: self._sleep("W", settings.weight_backward_seconds))
        product = self._through_experts(values, weight) if settings.token_copies else values * weight
        return _OnBackward.apply(product, lambda: self._sleep("I", input_seconds))

    def _through_experts(self, values: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        """Dispatch and combine. A row's result is the mean of its copies', so every byte that is sent counts."""
        if not values.requires_grad:
            # A real model has an embedding before its first experts, whose gradients go back to it.
            values = values.detach().requires_grad_()
        copies = values.view(self._settings.experts, 1, -1, WIDTH).expand(-1, self._settings.token_copies, -1, -1)
        own = _AllToAll.apply(copies, self._expert_group)
        results = _AllToAll.apply(own * weight, self._expert_group)
        return results.mean(1).view(-1, WIDTH)

    def _sleep(self, letter: str, stage_seconds: float) -> None:
        began = time.monotonic()
        time.sleep(stage_seconds * self._settings.stages / self._settings.chunks)
        self._sleeps.append(Sleep(self.number, letter, time.monotonic() - began))


class SleepingSGD(torch.optim.Optimizer):
    """Plain gradient descent that takes as long as a real model's."""

    def __init__(self, settings: Settings, chunks: list[Chunk]) -> None:
        super().__init__([chunk.weight for chunk in chunks], {})
        self._settings = settings
        self.seconds = 0.0
        """Those of the last step."""

    def step(self, weights: torch.Tensor, gradient: torch.Tensor) -> None:
        began = time.monotonic()
        time.sleep(self._settings.optimizer_seconds)
        weights -= self._settings.learning_rate * gradient
        self.seconds = time.monotonic() - began


class Reference:
    """The whole model in one process. Its weights act on each column apart, so each expert's moments are enough."""

    def __init__(self, settings: Settings, replicas: int) -> None:
        by_expert = (replicas * settings.micro_batches, settings.experts, -1, WIDTH)
        batches = [settings.batch(replica) for replica in range(replicas)]
        inputs, targets = (torch.cat(column).view(by_expert).double() for column in zip(*batches))
        self._moments = [(a * b).mean((0, 2)) for a, b in ((inputs, inputs), (inputs, targets), (targets, targets))]
        experts = torch.stack([_first_weights(expert) for expert in range(settings.experts)])
        self._weights = experts.double().repeat(settings.chunks, 1, 1).requires_grad_()
        self._optimizer = torch.optim.SGD([self._weights], settings.learning_rate)

    def step(self) -> float:
        gain = self._weights.prod(0)
        loss = (gain**2 * self._moments[0] - 2 * gain * self._moments[1] + self._moments[2]).mean()
        self._optimizer.zero_grad()
        loss.backward()
        self._optimizer.step()
        return float(loss.item())
