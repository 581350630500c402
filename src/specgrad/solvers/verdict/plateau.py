"""Where the model is flat or concave, only a look further off can tell a minimum."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.verdict.model import Model, combine
from specgrad.solvers.verdict.site import VISIBLE, Site, dots, largest

_HALVINGS, _DECADES, _MOST_ALONE = 10, 16, 6
_STRIDE = 0.5  # of a variable
_FAINT = 1e-3  # of |f|


def leave_saddle(site: Site, model: Model, wanted: Tensor) -> None:
    """Try both ways along the doubtful direction, as far as f can show."""
    start, step = site.at.x, model.doubtful * (2 * VISIBLE * site.noise).sqrt()[:, None]
    wanted = wanted & ~site.fell & step.any(1)
    if wanted.any():
        for side in (step, -step):
            _hunt(site, partial(torch.mul, side), wanted & ~site.fell)
        site.extend(site.at.x - start, wanted & site.fell)


def is_on_plateau(site: Site, model: Model, wanted: Tensor) -> Tensor:
    """Multiply and divide the variables that have lost their effect. Move if that lowers f.

    It is a plateau if f stays level however they grow, though it did depend on them. A variable
    that f never uses makes none, and nor does an f that has fallen to zero.
    """
    x = site.at.x
    effect = model.g.abs() * site.size + (site.stiffness * site.size).square()
    f, noise = site.at.f.abs()[:, None], site.noise[:, None]
    all_faint = (effect * model.free).sum(1) <= _FAINT * f[:, 0]
    slight = (VISIBLE * noise + _FAINT**3 * f) * min(1, _MOST_ALONE / x.shape[1])
    lost = model.free & ((effect <= slight) | all_faint[:, None])
    wanted = wanted & (site.at.f.abs() > VISIBLE * site.noise)
    lost = lost & wanted[:, None]
    is_constant = wanted & (_rank(model, lost) == 1)
    plateau, count = ~site.everyone, lost.sum(1, keepdim=True)
    most = int(count.where(count <= _MOST_ALONE, 1).max())
    alone = [lost & (lost.cumsum(1) == k + 1) & (count <= _MOST_ALONE) for k in range(most)]
    for group in [lost, *(alone if most > 1 else [])] if most else []:

        def scaled(side: int, share: Tensor, group: Tensor = group) -> Tensor:
            from_zero = side * site.size * 10 ** (_DECADES * (2 * share - 1))
            return (x * 10 ** (side * _DECADES * share) - x).where(x != 0, from_zero) * group

        looking = group.any(1) & ~site.fell
        rises_far, is_level_far = _hunt(site, partial(scaled, 1), looking)
        rises_near, is_level_near = _hunt(site, partial(scaled, -1), looking & ~site.fell)
        is_gone = (group & (effect <= site.eps * noise) & (x != 0)).any(1)
        is_telling = is_gone | all_faint | (is_constant & (count[:, 0] > 1))
        plateau |= (rises_near & is_level_far & is_telling) | (rises_far & is_level_near & is_gone)
    is_constant = is_constant & (model.free.sum(1) > 3) & ~site.fell
    if is_constant.any():  # unless f is a function of one sum of the variables
        level = site.chord(model.level_step(), is_constant).rise.abs() <= VISIBLE * site.noise
        plateau |= is_constant & ((lost & model.used()).any(1) | ~level)
    return plateau & ~site.fell


def stride(site: Site, model: Model) -> Tensor:
    """A level step that shrinks the variables, for large ones are what saturates a model."""
    x = site.at.x
    if model.level is None or x.shape[1] > _MOST_ALONE:
        return torch.zeros_like(x)
    inverse = (1 / x).nan_to_num(0, 0, 0)
    step = -combine(dots(model.level, inverse[:, None]), model.level)
    step = step * (_STRIDE / largest(step * inverse))[:, None]
    is_worth = (dots(step, inverse) < -_STRIDE / 4) & (site.at.f.abs() > VISIBLE * site.noise)
    return step.where(is_worth[:, None], 0.0)


def _rank(model: Model, lost: Tensor) -> Tensor:
    """The number of directions in which f bends. A fit that has collapsed to a constant has 1."""
    felt = model.length(model.rows * ~lost[:, None])
    is_bent = (felt > model.lengths / 2) & (model.lengths * model.least_bend < 1)
    return is_bent.sum(1) * model.is_whole


def _hunt(site: Site, path: Callable[[Tensor], Tensor], wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Halve the way to the end of ``path`` in search of the rim where f stops being level.

    Move if f falls there. Return where it rose by more than the model foresees, and where it
    stayed level as far as it was finite.
    """
    level = torch.zeros_like(site.noise)
    share, risen, has_risen = level + 1, level + 1, ~site.everyone
    stays_level = wanted
    for _ in range(_HALVINGS):
        if not wanted.any():
            break
        chord = site.chord(path(share[:, None]), wanted)
        lower = site.is_lower(chord)
        bend = (chord.s * site.stiffness).abs().sum(1).square()
        is_level = chord.finite & (chord.rise <= site.threshold)
        foreseen = chord.rise <= dots(site.at.g, chord.s).abs() + bend
        has_risen = has_risen | (chord.finite & ~is_level & ~foreseen)
        stays_level = stays_level & (is_level | ~chord.finite)
        site.move(chord, lower)
        wanted = wanted & ~lower & ~(is_level & (share == 1))
        wanted = wanted & ~(chord.finite & ~is_level & foreseen & (bend < math.inf))
        level, risen = share.where(is_level, level), risen.where(is_level, share)
        share = (level + risen) / 2
    return has_risen, stays_level
