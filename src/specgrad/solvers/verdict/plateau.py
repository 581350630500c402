"""Where the model is flat or concave, only a look further off can tell a minimum."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.core.rows import combine, dots, largest
from specgrad.solvers.local.cancellation import is_rounding
from specgrad.solvers.local.model import NewtonModel
from specgrad.solvers.local.neighbourhood import MEASURABLE, Neighbourhood, effects

FAINT = 1e-3  # of |f|: an effect of all the variables together
_HALVINGS, _DECADES, _MOST_ALONE, _ORTHANTS = 10, 16, 6, 4
_CLEAR = 4e4  # times the noise: the least change in f that is easily told from rounding
_NULL_STEP, _SHIFT = 0.5, 1e3  # of a variable
_Path = Callable[[Tensor], Tensor]  # from a share of the way, to the step


def least_effect(f: Any, noise: Any) -> Any:
    """The effect up to which a variable counts as lost."""
    return MEASURABLE * noise + FAINT**3 * abs(f)


def leave_saddle(near: Neighbourhood, model: NewtonModel, wanted: Tensor) -> None:
    """Try both ways along the direction of negative curvature, as far as f can show."""
    start, step = near.at.x, model.negative * (MEASURABLE / 2 * near.threshold).sqrt()[:, None]
    wanted = wanted & ~near.fell & step.any(1)
    if wanted.any():
        for side in (step, -step):
            _bisect(near, partial(torch.mul, side), wanted & ~near.fell)
        near.extrapolate(near.at.x - start, wanted & near.fell)


def is_on_plateau(near: Neighbourhood, model: NewtonModel, wanted: Tensor) -> Tensor:
    """Multiply and divide the variables that have lost their effect. Move if that lowers f.

    It is a plateau if f stays level however they grow, though it did depend on them. A variable
    that f never uses makes none, and nor does an f that has fallen to zero.
    """
    x, f, noise = near.at.x, near.at.f.abs()[:, None], near.noise[:, None]
    effect, is_nonzero = effects(model.g, near.root_diagonal, near.size), f > MEASURABLE * noise
    all_faint = (effect * model.free).sum(1) <= FAINT * f[:, 0]
    is_slight = effect <= least_effect(f, noise) * min(1, _MOST_ALONE / x.shape[1])
    unseen = model.free & (effect == 0) & wanted[:, None]
    lost = unseen | (model.free & (is_slight | all_faint[:, None]) & is_nonzero & wanted[:, None])
    # Differences lengthen their step until it shows some curvature, even where there is no slope.
    is_blind = (model.g == 0) & (effect <= FAINT**2 * f) & model.by_differences
    weak = lost | (model.free & is_blind)
    is_constant = wanted & is_nonzero[:, 0] & (_rank(model, weak) == 1)
    lost = weak.where(is_constant[:, None], lost)
    plateau, has_risen, count = ~near.everyone, ~near.everyone, lost.sum(1, keepdim=True)

    def scaled(group: Tensor, side: Tensor | int, share: Tensor) -> Tensor:
        from_zero = side * near.size * 10 ** (_DECADES * (2 * share - 1))
        return (x * 10 ** (side * _DECADES * share) - x).where(x != 0, from_zero) * group

    def look(group: Tensor, side: Tensor | int) -> tuple[Tensor, Tensor]:
        return _bisect(near, partial(scaled, group, side), group.any(1) & ~near.fell, is_far=True)

    def shifted(group: Tensor, side: int, share: Tensor) -> Tensor:
        return side * near.size.clamp(min=1) * _SHIFT ** (2 * share - 1) * group

    most = int(count.where(count <= _MOST_ALONE, 1).max())
    alone = [lost & (lost.cumsum(1) == k + 1) & (count <= _MOST_ALONE) for k in range(most)]
    # A variable that is moved for nothing is lost for good, but zeros may need each other.
    has_zero = (lost & (x == 0)).any(1, keepdim=True)
    groups = [lost & has_zero, *alone, lost & ~has_zero] if most > 1 else [lost] * most
    for group in groups:
        (rises_far, is_level_far), (rises_near, is_level_near) = look(group, 1), look(group, -1)
        has_risen = has_risen | rises_far | rises_near
        is_gone = (group & (effect <= near.eps * noise) & (x != 0)).any(1)
        is_telling = is_gone | all_faint | (is_constant & (count[:, 0] > 1))
        plateau |= (rises_near & is_level_far & is_telling) | (rises_far & is_level_near & is_gone)
    # A product of three or more has no slope and no curvature at zero, and falls in some orthant.
    if (several := unseen & (unseen.sum(1, keepdim=True) > 1)).any():
        look(several, 1 - 2 * (several.cumsum(1) == 1).to(x))
        for seed in range(_ORTHANTS):
            look(several, near.random_signs(seed).sign())
    if (is_constant := is_constant & ~near.fell).any():
        # A NaN reaches each variable that autograd's graph reads, even where H is zero.
        is_used = model.products(torch.full_like(x, math.nan), near.everyone).isnan()
        is_used |= has_risen[:, None] & model.by_differences  # there may be no graph
        plateau |= is_constant & ((lost & is_used).sum(1) > (model.free.sum(1) <= 3))
    # An offset may have no effect until it passes zero, or some threshold.
    for group, side in product(groups, (-1, 1)):
        idle = group & unseen & (x != 0)
        is_open = idle.any(1) & ~(near.fell | plateau)
        _bisect(near, partial(shifted, idle, side), is_open, is_far=True)
    has_lead = wanted & near.lead.any(1) & ~(near.fell | plateau)
    _bisect(near, partial(torch.mul, near.lead), has_lead, is_far=True)
    return plateau & is_nonzero[:, 0] & ~near.fell


def null_step(near: Neighbourhood, model: NewtonModel) -> Tensor:
    """A level step that shrinks the variables, for large ones are what saturates a model."""
    x, null = near.at.x, model.null_directions
    if null is None or x.shape[1] > _MOST_ALONE:
        return torch.zeros_like(x)
    inverse = (1 / x).nan_to_num(0, 0, 0)
    step = -combine(dots(null, inverse[:, None]), null)
    step = step * (_NULL_STEP / largest(step * inverse))[:, None]
    is_worth = (dots(step, inverse) < -_NULL_STEP / 4) & (near.at.f.abs() > MEASURABLE * near.noise)
    # A valley that the rounding of the data tilts is a symmetry, unless x has run off along it.
    along = dots(null, (x * model.weights**2)[:, None]).square().sum(1)
    is_worth &= (model.out_of_reach <= MEASURABLE * near.noise) | (along > 0.99 * model.length(x))
    return step.where(is_worth[:, None], 0.0)


def _rank(model: NewtonModel, lost: Tensor) -> Tensor:
    """That of H, without the lost variables. A fit that has collapsed to a constant has 1."""
    felt = model.length(model.inverse_root * ~lost[:, None])
    is_curved = (felt > model.lengths / 2) & (model.lengths * model.least_curvature < 1)
    return is_curved.sum(1).minimum((model.free & ~lost).sum(1)) * model.is_formed


def _bisect(
    near: Neighbourhood, path: _Path, wanted: Tensor, is_far: bool = False
) -> tuple[Tensor, Tensor]:
    """Halve the way to the end of ``path`` in search of the rim where f stops being level.

    Move if f falls there. Return where it rose by more than the model foresees, and where it
    stayed level as far as it was finite. On a path that ``is_far``, rounding may cause either.
    """
    level, shares, rises = torch.zeros_like(near.noise), [], []
    share, risen, has_risen = level + 1, level + 1, ~near.everyone
    stays_level = wanted
    for _ in range(_HALVINGS):
        if not wanted.any():
            break
        trial = near.trial(path(share[:, None]), wanted)
        lower = near.is_lower(trial)
        curvature = (trial.s * near.root_diagonal).abs().sum(1).square()
        is_level = trial.finite & (trial.rise.abs() <= near.threshold)
        has_changed = trial.finite & ~is_level
        foreseen = trial.rise <= trial.slope.abs() + curvature
        has_risen = has_risen | (has_changed & ~foreseen)
        stays_level = stays_level & ~has_changed
        shares.append(share)
        rises.append(trial.rise.where(trial.finite, 0.0))
        if is_far:  # its rim is where the change is clear
            is_level = trial.finite & (trial.rise.abs() <= _CLEAR * near.noise)
        else:
            near.move(trial, lower)
            wanted = wanted & ~lower
        wanted = wanted & ~(trial.finite & ~is_level & ~lower & foreseen & (curvature < math.inf))
        # Beyond a dip f may be back at its level, but then it has a slope there.
        is_level = is_level & ~((share == 1) & (trial.curvature > _CLEAR * near.noise) & is_far)
        wanted = wanted & ~(is_level & (share == 1))
        level, risen = share.where(is_level, level), risen.where(is_level, share)
        share = (level + risen) / 2
    if is_far and shares:
        has_risen = _confirm(near, path, torch.stack(shares, 1), torch.stack(rises, 1), has_risen)
    return has_risen, stays_level


def _confirm(
    near: Neighbourhood, path: _Path, shares: Tensor, rises: Tensor, has_risen: Tensor
) -> Tensor:
    """Unless the ``rises`` are rounding, move to the first fall. Return the rises that are real."""
    has_fallen, first = (rises < -near.threshold[:, None]).max(1, keepdim=True)
    if not (wanted := has_risen | has_fallen[:, 0]).any():
        return has_risen
    change = rises.abs()
    is_clear = change > _CLEAR * near.noise[:, None]
    least = change.where(is_clear, math.inf).argmin(1)
    tested = least.where(is_clear.any(1), change.argmax(1))
    wanted = wanted & (is_clear.any(1) | (change.amax(1) > math.sqrt(near.eps) * near.at.f.abs()))
    is_real = wanted & ~is_rounding(near, path(shares.gather(1, tested[:, None])), wanted)
    trial = near.trial(path(shares.gather(1, first)), is_real & has_fallen[:, 0])
    near.move(trial, near.is_lower(trial))
    return has_risen & is_real
