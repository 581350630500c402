"""More fine-tuning tasks, on further backbones."""

from torch import nn
from torch.nn import functional as F

from experiments.autobb.backbones import (
    Headed,
    Logits,
    adapted,
    decoder,
    encoder,
    from_hub,
    loaded_once,
    only,
    pictures,
    resnet,
    spectrograms,
    with_bottlenecks,
    with_prompt,
)
from experiments.autobb.pretrained import (
    LORA,
    checkpoint,
    listener,
    of_prose,
    of_sentences,
    tuning,
    viewer,
)
from experiments.autobb.tasks import PatchTransformer, residual_network, small_images

RANKER, FLAN = "cross-encoder/ms-marco-MiniLM-L6-v2", "google/flan-t5-small"
SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"


@loaded_once
def vit():
    """For pictures of 32 × 32."""
    model = from_hub("AutoModel", "google/vit-base-patch16-224", add_pooling_layer=False)
    embeddings = model.embeddings
    places = embeddings.interpolate_pos_encoding(embeddings.cls_token.expand(1, 5, -1), 32, 32)
    embeddings.position_embeddings = nn.Parameter(places.detach().clone())
    embeddings.image_size = embeddings.patch_embeddings.image_size = (32, 32)
    return model


class Plain(Logits):
    def forward(self, images):
        return self.body(images)


def padded_pictures():
    train, labels, test, test_labels = pictures()
    return F.pad(train, [2] * 4), labels, F.pad(test, [2] * 4), test_labels


def negatives():
    train, labels, test, test_labels = small_images()
    return 1 - train, labels, 1 - test, test_labels


own_resnet = checkpoint(residual_network, small_images, F.cross_entropy, 500, 3e-3)
own_vit = checkpoint(PatchTransformer, pictures, F.cross_entropy, 200, 3e-3)

TASKS = {
    "ranker_all": of_sentences(RANKER, lambda: encoder(RANKER), -7),
    "flan_rslora": of_sentences(
        FLAN, lambda: adapted(encoder(FLAN, "T5EncoderModel"), **LORA, use_rslora=True), -5
    ),
    "flan_prompt": of_sentences(
        FLAN, lambda: with_prompt(encoder(FLAN, "T5EncoderModel"), "encoder.embed_tokens", 1.0), -3
    ),
    "smol_last_block": of_prose(lambda: only(r"layers\.29\.", decoder(SMOL)), -6, SMOL),
    "gpt_biases": of_prose(lambda: only("bias", decoder()), -4),
    "vit_last_blocks": tuning(
        padded_pictures, lambda: only(r"layers?\.1[01]\.", Headed(vit(), 10)), -6
    ),
    "dino_lokr": tuning(
        pictures, lambda: adapted(viewer(), "LoKr", target_modules=LORA["target_modules"]), -4
    ),
    "resnet_lora": tuning(
        pictures,
        lambda: only(r"lora|\.fc\.", adapted(Plain(resnet()), target_modules=["conv2"], r=4)),
        -4,
        16,
    ),
    "whisper_adapters": tuning(spectrograms, lambda: with_bottlenecks(listener(), "fc2", True), -5),
    "whisper_base_lora": tuning(spectrograms, lambda: adapted(listener("base"), **LORA), -5),
    "own_resnet": tuning(negatives, own_resnet, -4, 32, 200),
    "own_vit": tuning(pictures, own_vit, -5, 16, 200),
}
