"""Networks with sides of 384 to 1,536, trained from scratch."""

from dataclasses import replace

from torch import nn
from torch.nn import functional as F

from experiments.autobb.tasks import (
    CharTransformer,
    Task,
    mlp,
    picture,
    small_images,
    text,
    token_loss,
)


def transformer():
    model = CharTransformer(384, depth=0)
    options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
    model.layers.append(nn.TransformerEncoderLayer(384, 6, 1536, **options))
    model.head = nn.Sequential(nn.LayerNorm(384), model.head)
    nn.init.normal_(model.embed.weight, std=0.02)
    return model


def convolutional():
    def block(*sizes):
        return nn.Conv2d(*sizes, bias=False), nn.BatchNorm2d(sizes[1]), nn.ReLU()

    layers = *block(1, 96, 4, 2), *block(96, 384, 3, 2, 1), *block(384, 384, 1)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(384, 10))


class Waves(nn.Linear):
    def forward(self, places):
        return (10 * super().forward(places)).sin()


def coordinates():
    return nn.Sequential(Waves(2, 384), mlp(384, 768, 1))


TASKS = {
    "wide_transformer": Task(lambda: text(16), transformer, token_loss, 16, 160, 800, -5),
    "wide_convolutional": Task(small_images, convolutional, F.cross_entropy, 32, 160, 3000, -4),
    "wide_coordinates": Task(picture, coordinates, F.mse_loss, 256, 250, None, -5),
}
LARGE_BATCH = {
    "wide_transformer_1024": replace(TASKS["wide_transformer"], batch_size=64, steps=120),
    "wide_transformer_4096": replace(TASKS["wide_transformer"], batch_size=256, steps=60),
}
