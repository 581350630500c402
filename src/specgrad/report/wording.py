"""How training runs are put into words, on the screen and in reports alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_OPTIMIZERS = {"sgd": "SGD", "bb": "BB", "bb_scaled": "scaled BB", "adam": "Adam", "auto": "AutoBB"}
_NEAR_CHANCE = 1.2  # times the accuracy of a guess
_OURS = ("bb_scaled", "auto")  # not the thesis's
_SOURCES = {
    "mnist": "MNIST",
    "sample": "a sample of MNIST",
    "fashion_mnist": "Fashion-MNIST",
    "kmnist": "KMNIST",
}


def variant_in_words(optimizer: str, momentum: bool) -> str:
    """Such as "SGD with momentum". Those that this project adds to the thesis's are marked."""
    name = _OPTIMIZERS.get(optimizer, optimizer)
    if optimizer in ("adam", "auto"):  # momentum is part of what these names mean
        name += "" if momentum else " without momentum"
    elif momentum:
        name += " with momentum"
    return f"{name} (ours)" if optimizer in _OURS else name


def source_in_words(source: str) -> str:
    """A data set's usual name."""
    return _SOURCES.get(source, source.replace("emnist ", "EMNIST "))


def data_in_words(data: Mapping[str, Any]) -> str:
    """A sentence on a summary's ``data``."""
    return (
        f"Data: {source_in_words(data['source'])}, with {data['train_images']:,} training and "
        f"{data['test_images']:,} test examples of size {'×'.join(map(str, data['shape']))}, "
        f"in {len(data['classes'])} classes."
    )


def model_in_words(model: Mapping[str, Any]) -> str:
    """A sentence on the settings' ``model``."""
    options = dict(model)
    name = options.pop("_target_", None) or options.pop("name")
    return f"Model: {name}, with {', '.join(f'{key}={value}' for key, value in options.items())}."


def safeguard_notice(optimizer: str, momentum: bool, kept: int, offered: int) -> str | None:
    """What to say when most rates were not BB's at all."""
    if 2 * kept >= offered:
        return None
    advice = "Compare raw_lr in metrics.csv with optimizer.tau_min and optimizer.tau_max"
    if optimizer == "bb_scaled":
        advice += "."
    elif momentum:
        advice = "optimizer=bb_scaled corrects the BB rate for momentum."
    else:
        advice += ", or try optimizer=bb_scaled, whose limits follow the loss."
    return (
        "The safeguard replaced most BB rates, so this was mostly SGD with the rate "
        f"tau0 / epoch. {advice}"
    )


def rate_advice(optimizer: Mapping[str, Any]) -> str:
    """What to change when the steps of the settings' ``optimizer`` were too long."""
    levers = [f"optimizer.{key}" for key in ("lr", "tau0", "tau_max") if key in optimizer]
    if not levers:
        return "Check the scale of the data."
    others = "optimizer=bb_scaled or " if optimizer["name"] == "bb" else ""
    return f"Lower {', '.join(levers)}, or try {others}optimizer=auto."


def setback_notice(summary: Mapping[str, Any], curves: Mapping[str, np.ndarray]) -> str | None:
    """What to say when a run ends far above its best epoch, or no better than a guess."""
    risks, advice = curves["train_risk"], rate_advice(summary["settings"]["optimizer"])
    if risks[-1] > max(2 * risks.min(), risks[0]):
        best = f"{risks.min():.4g} after epoch {risks.argmin() + 1}"
        return f"The training risk rose again, from {best}: the rates were too large. {advice}"
    if curves["train_accuracy"][-1] < _NEAR_CHANCE / len(summary["data"]["classes"]):
        return f"The network does little better than a guess. Were the rates too large? {advice}"
    return None
