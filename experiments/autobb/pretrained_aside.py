"""Fine-tunings that had no part in choosing AutoBB's constants. Keep it so: never tune on them."""

from torch.nn import functional as F

from experiments.autobb.backbones import (
    MINILM,
    Headed,
    adapted,
    decoder,
    encoder,
    only,
    pictures,
    resnet,
    spectrograms,
    with_bottlenecks,
)
from experiments.autobb.pretrained import (
    BERT,
    E5,
    LORA,
    characters,
    checkpoint,
    listener,
    of_prose,
    of_sentences,
    tuning,
)
from experiments.autobb.pretrained_more import negatives, padded_pictures, vit
from experiments.autobb.tasks import CharTransformer, convolutional, small_images, token_loss

own_wide = checkpoint(lambda: CharTransformer(96), characters, token_loss, 250, 3e-3)
own_filters = checkpoint(lambda: convolutional(True), small_images, F.cross_entropy, 600, 3e-3)

TASKS = {
    "distilbert_last_block": of_sentences(BERT, lambda: only(r"layer\.5\.", encoder(BERT)), -7),
    "e5_lora": of_sentences(E5, lambda: adapted(encoder(E5), **LORA), -5),
    "minilm_adapters": of_sentences(
        MINILM, lambda: with_bottlenecks(encoder(MINILM), "output.dense", True), -5
    ),
    "gpt_norms": of_prose(lambda: only("ln_", decoder()), -4),
    "vit_norms": tuning(padded_pictures, lambda: only("norm", Headed(vit(), 10)), -4),
    "resnet_last_stage": tuning(pictures, lambda: only(r"layer4|^fc", resnet()), -5, 16),
    "whisper_last_block": tuning(spectrograms, lambda: only(r"layers\.3\.", listener()), -6),
    "own_wide": tuning(characters, own_wide, -5, 16, 300, token_loss),
    "own_filters": tuning(negatives, own_filters, -4, 32, 300),
}
