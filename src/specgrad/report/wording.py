"""How training runs are put into words, on the screen and in reports alike."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from specgrad.files.run_format import TARGET

_OPTIMIZERS = {"sgd": "SGD", "bb": "BB", "bb_scaled": "scaled BB", "adam": "Adam", "auto": "AutoBB"}
BUILT_IN_NAMES = (*_OPTIMIZERS, *_OPTIMIZERS.values())
_NEAR_CHANCE = 1.2  # times the accuracy of a guess
_NEAR_COMMONEST = 0.03  # of the errors that naming the commonest class makes
_OVERFITTED, _DECAY_EPOCHS = 1.05, 3
_NUMBERS = re.compile(r"Secant\(.*?\)")
_SOURCES = {
    "mnist": "MNIST",
    "sample": "a sample of MNIST",
    "fashion_mnist": "Fashion-MNIST",
    "kmnist": "KMNIST",
}


def variant_in_words(optimizer: str, momentum: bool | None) -> str:
    """Its usual name, such as SGD with momentum."""
    name = _OPTIMIZERS.get(optimizer, optimizer)
    if optimizer in ("adam", "auto"):  # momentum is part of what these names mean
        name += "" if momentum else " without momentum"
    elif momentum:
        name += " with momentum"
    return name


def source_in_words(source: str) -> str:
    """A data set's usual name."""
    return _SOURCES.get(source, source.replace("emnist ", "EMNIST "))


def data_in_words(data: Mapping[str, Any]) -> str:
    """A sentence on a summary's ``data``."""
    arguments = f" ({values_in_words([data['options']])})" if data["options"] else ""
    validation = f", {data['val_images']:,} validation" if data["val_images"] else ""
    share = data.get("test_share")
    origin = f" The test set is {share:.0%} of each class, held out." if share else ""
    return (
        f"Data: {source_in_words(data['source'])}{arguments}, with {data['train_images']:,} "
        f"training{validation} and {data['test_images']:,} test examples of size "
        f"{'×'.join(map(str, data['shape']))}, in {len(data['classes'])} classes.{origin}"
    )


def model_name(model: Mapping[str, Any]) -> str:
    """Of the settings' ``model``."""
    return model.get(TARGET) or model["name"]


def model_in_words(models: Sequence[Mapping[str, Any]]) -> str:
    """A sentence on the settings' ``model``, in runs that share its name."""
    naming = TARGET if TARGET in models[0] else "name"
    options = ({key: value for key, value in m.items() if key != naming} for m in models)
    return f"Model: {model_name(models[0])}, with {values_in_words(options)}."


def network_in_words(name: str, network: Mapping[str, Any]) -> str:
    """A sentence on a summary's ``network``."""
    defaults = network["defaults"]
    rest = f" Its other arguments are {values_in_words([defaults])}." if defaults else ""
    return f"{name} trains {network['parameters']:,} parameters: {network['layers']}.{rest}"


def values_in_words(records: Iterable[Mapping[str, Any]], sign: str = "=") -> str:
    """Each key with the values that it takes, such as ``epochs=10 or 20, batch_size=128``."""
    found: dict[str, dict[str, None]] = {}
    for record in records:
        for key, value in record.items():
            found.setdefault(key, {})[str(value)] = None
    return ", ".join(f"{key}{sign}{' or '.join(values)}" for key, values in found.items())


def failures_in_words(kind: str, failures: Iterable[tuple[str, str]]) -> str:
    """A line for each cause, from the names of the jobs or runs that failed, and their causes."""
    names: dict[str, list[str]] = {}
    for name, cause in failures:
        # A rule fails on other numbers in each run, and for the same reason.
        alike = (known for known in names if _NUMBERS.sub("", known) == _NUMBERS.sub("", cause))
        names.setdefault(next(alike, cause), []).append(name)
    return "\n".join(
        f"{kind}{'s' * (len(found) > 1)} {', '.join(found)}: {cause}"
        for cause, found in names.items()
    )


def safeguard_notice(
    optimizer: str, momentum: bool | None, curves: Sequence[Mapping[str, np.ndarray]]
) -> str | None:
    """What to say when most rates, in the ``curves`` of some runs, were not BB's at all."""
    replaced, raw = (np.concatenate([c[key] for c in curves]) for key in ("replaced", "raw_lr"))
    offered = np.isfinite(replaced).sum()
    if 2 * (replaced == 0).sum() >= offered:
        return None
    advice = "Compare raw_lr in metrics.csv with optimizer.tau_min and optimizer.tau_max"
    if 2 * np.isfinite(raw).sum() < offered:
        advice = "The rule gave no finite, positive step in most epochs."
    elif optimizer == "bb_scaled":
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
    if TARGET in optimizer:
        return f"Check the arguments of {optimizer[TARGET]}, first of all its rate."
    if not levers:
        return "Check the scale of the data."
    others = "optimizer=bb_scaled or " if optimizer["name"] == "bb" else ""
    return f"Lower {', '.join(levers)}, or try {others}optimizer=auto."


def overfitting_notice(
    optimizer: Mapping[str, Any], curves: Mapping[str, np.ndarray], steps_per_epoch: int
) -> str | None:
    """What to say when AutoBB, with no decay, ends well above its least held-out loss."""
    losses = curves["test_loss" if np.isnan(curves["val_loss"]).all() else "val_loss"]
    decays = optimizer.get("decay_steps") or optimizer.get("weight_decay")
    if optimizer["name"] != "auto" or decays or not losses[-1] > _OVERFITTED * losses.min():
        return None
    return (
        "The held-out loss rose again from its least: the network has overfitted. "
        f"Try optimizer.decay_steps={_DECAY_EPOCHS * steps_per_epoch}."
    )


def setback_notice(summary: Mapping[str, Any], curves: Mapping[str, np.ndarray]) -> str | None:
    """What to say when a run ends far above its best epoch, or no better than a guess."""
    risks, advice = curves["train_risk"], rate_advice(summary["settings"]["optimizer"])
    if risks[-1] > max(2 * risks.min(), risks[0]):
        return f"The training risk rose again from its least: the rates were too large. {advice}"
    share, classes = summary["data"]["commonest_share"], len(summary["data"]["classes"])
    guess = max(_NEAR_CHANCE / classes, share + _NEAR_COMMONEST * (1 - share))
    if curves["train_accuracy"][-1] < guess:
        return (
            "The network does little better than a guess of the commonest class. Check that the "
            "inputs are near unit size; the rates may also be too large, or the training too short."
        )
    return None
