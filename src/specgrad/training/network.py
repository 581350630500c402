"""The networks and their losses: the thesis's, its generalisations, and the user's own."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from specgrad import generators
from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.files.run_format import TARGET, THESIS_MODEL
from specgrad.training.target import Target

Loss = Callable[[Tensor, Tensor], Tensor]
_ACTIVATIONS = {"sigmoid": nn.Sigmoid, "relu": nn.ReLU, "tanh": nn.Tanh, "gelu": nn.GELU}
_MAX_LAYERS, _LONGEST_DESCRIPTION = 1000, 2000
_OF_THE_DATA = ("input_shape", "in_features", "num_classes")


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    """Σ (output − target)² over classes and examples; leading dimensions are separate runs."""
    return (outputs - targets).square().sum((-2, -1))


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    """−Σ target · log softmax(output), summed like ``squared_error``. Targets are one-hot."""
    return -outputs.log_softmax(-1).where(targets != 0, 0).sum((-2, -1))


LOSSES: dict[str, Loss] = {"squared_error": squared_error, "cross_entropy": cross_entropy}


def checked_model(model: Mapping[str, Any]) -> dict[str, Any]:
    """The ``model`` group with its values checked, and a lone width made a list."""
    model = dict(model)
    check_choice("model.loss", model.setdefault("loss", "cross_entropy"), LOSSES)
    if TARGET in model:
        _target(model)
        return model
    check_choice("model.activation", model["activation"], _ACTIVATIONS)
    check_number("model.dropout", model["dropout"], "[0, 1)")
    for key in model.keys() & {"hidden", "channels"}:
        model[key] = model[key] if isinstance(model[key], list) else [model[key]]
        check_count(f"The length of model.{key}", len(model[key]), 0, _MAX_LAYERS)
        for width in model[key]:
            check_count(f"Each of model.{key}", width, 1, 2**24)
    return model


def build_network(
    seed: int,
    model: Mapping[str, Any] = THESIS_MODEL,
    shape: Sequence[int] = (1, 28, 28),
    classes: int = 10,
) -> nn.Module:
    """A network from batches of ``shape`` to one output for each class; by default the thesis's.

    The built-in ones have Glorot-uniform weights and zero biases. Under the squared error they
    end in a sigmoid, as in the thesis.
    """
    if TARGET in model:
        return _own_network(seed, model, shape, classes)
    network: nn.Module
    if model["name"] == "cnn":
        convolutions, features = _convolutions(model, shape)
        network = nn.Sequential(*convolutions, *_dense_layers(model, features, classes))
    else:
        network = Perceptron(*_dense_layers(model, math.prod(shape), classes))
    generator = torch.Generator().manual_seed(seed)
    for layer in network.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d) and layer.bias is not None:
            nn.init.xavier_uniform_(layer.weight, generator=generator)
            nn.init.zeros_(layer.bias)
    return network


def describe(network: nn.Module, model: Mapping[str, Any]) -> dict[str, Any]:
    """What a paper would state of the user's network, beyond the settings' ``model``."""
    left_open = _target(model).defaults.items()
    return {
        "parameters": sum(p.numel() for p in network.parameters() if p.requires_grad),
        "layers": textwrap.shorten(str(network), _LONGEST_DESCRIPTION),
        "defaults": {k: f"{v!s:.100}" for k, v in left_open if k not in (*model, *_OF_THE_DATA)},
    }


class Perceptron(nn.Sequential):
    """Fully connected layers, which take each example as one flat row."""

    def forward(self, inputs: Tensor) -> Tensor:
        """Map (examples, ...) to (examples, classes)."""
        return super().forward(inputs.flatten(1))


class _AsImages(nn.Module):
    """Gives examples of (height, width), or with their few channels last, torch's layout."""

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.dim() == 3:
            return inputs.unsqueeze(1)
        return inputs.movedim(3, 1) if inputs.shape[3] <= 4 < inputs.shape[1] else inputs


def _dense_layers(model: Mapping[str, Any], features: int, classes: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for width in model["hidden"]:
        layers += [nn.Linear(features, width), _ACTIVATIONS[model["activation"]]()]
        layers += [nn.Dropout(model["dropout"])] if model["dropout"] else []
        features = width
    last = [nn.Sigmoid()] if model["loss"] == "squared_error" else []
    return [*layers, nn.Linear(features, classes), *last]


def _convolutions(model: Mapping[str, Any], shape: Sequence[int]) -> tuple[list[nn.Module], int]:
    if len(shape) not in (2, 3):
        raise InputError(f"model=cnn needs images, and the examples have the shape {tuple(shape)}.")
    layers: list[nn.Module] = [_AsImages()]
    _, depth, *sides = layers[0](torch.empty(0, *shape)).shape
    for channels in model["channels"]:
        layers += [nn.Conv2d(depth, channels, 3, padding=1), _ACTIVATIONS[model["activation"]]()]
        layers.append(nn.MaxPool2d(2, ceil_mode=True))
        depth, sides = channels, [-(-side // 2) for side in sides]
    return [*layers, nn.Flatten()], depth * math.prod(sides)


def _target(model: Mapping[str, Any]) -> Target:
    return Target("model", {key: value for key, value in model.items() if key != "loss"})


def _own_network(
    seed: int, model: Mapping[str, Any], shape: Sequence[int], classes: int
) -> nn.Module:
    target = _target(model)
    generators.seed_all(seed)
    network = target(
        **dict(zip(_OF_THE_DATA, (list(shape), math.prod(shape), classes), strict=True))
    )
    if not isinstance(network, nn.Module):
        raise InputError(
            f"{target.label} must give a torch.nn.Module, not {type(network).__name__}."
        )
    return network
