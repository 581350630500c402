"""Swing a pendulum up at least effort, with a motor that is too weak to lift it at once.

python examples/swing_up.py [PICTURE.png]
"""

import math
import sys

import torch
from matplotlib.figure import Figure

from specgrad.deterministic import Constraint, minimize

NODES, SECONDS, STRONGEST = 1000, 9.0, 0.55
times = torch.linspace(0, SECONDS, NODES, dtype=torch.float64)
h = SECONDS / (NODES - 1)


def defects(path):
    """How far each step is from obeying the equations of motion, by the trapezoid rule."""
    states = torch.stack([path["angle"], path["speed"]])
    rates = torch.stack([path["speed"], path["torque"] - path["angle"].sin()])
    return states.diff() - h * (rates[:, 1:] + rates[:, :-1]) / 2


def ends(path):
    """From hanging at rest to standing at rest."""
    angle, speed = path["angle"], path["speed"]
    return torch.stack([angle[0], speed[0], angle[-1] - math.pi, speed[-1]])


result = minimize(
    lambda path: torch.trapezoid(path["torque"].square(), times),
    {"angle": math.pi * times / SECONDS, "speed": 0 * times, "torque": 0 * times},
    bounds={"torque": (-STRONGEST, STRONGEST)},
    constraints=[Constraint(defects, 0, 0, name="motion"), Constraint(ends, 0, 0, name="ends")],
)
print(result)
angle, torque = result.x["angle"], result.x["torque"]
assert result.success and angle.min() < -0.5 and (torque == STRONGEST).any()

figure = Figure(figsize=(10, 3.2), layout="constrained")
poses, curves = figure.subplots(1, 2, width_ratios=[1, 2.2])
for k in range(0, NODES, 20):
    tip = [0, angle[k].sin()], [0, -angle[k].cos()]
    poses.plot(*tip, "o-", markevery=[1], color=(0.1, 0.3, 0.7, 0.08 + 0.9 * (k / NODES) ** 2))
poses.set(aspect="equal", title="Darker is later")
poses.set_axis_off()
curves.plot(times, angle, label="angle, in radians")
curves.plot(times, torque, label="torque")
curves.axhspan(
    -STRONGEST, STRONGEST, color="tab:orange", alpha=0.1, label="what the motor can give"
)
curves.set(xlabel="time", title="It swings back first")
curves.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "swing_up.png", dpi=100)
