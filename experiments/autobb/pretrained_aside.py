"""Fine-tunings that had no part in choosing AutoBB's constants. Keep it so: never tune on them."""

from backbones import (
    adapted,
    decoder,
    encoder,
    only,
    pictures,
    resnet,
    spectrograms,
    with_bottlenecks,
    with_prompt,
)
from pretrained import (
    LORA,
    T5,
    characters,
    checkpoint,
    listener,
    of_prose,
    of_sentences,
    tuning,
    viewer,
)
from tasks import CharLSTM, token_loss

BERT, E5 = "distilbert/distilbert-base-uncased", "intfloat/e5-small-v2"
own_lstm = checkpoint(CharLSTM, characters, token_loss, 500, 3e-3)

TASKS = {
    "distilbert_dora": of_sentences(
        BERT, lambda: adapted(encoder(BERT), **LORA, use_dora=True), -5
    ),
    "distilbert_prompt": of_sentences(
        BERT, lambda: with_prompt(encoder(BERT), "embeddings", 1.0), -4
    ),
    "e5_all": of_sentences(E5, lambda: encoder(E5), -7),
    "t5_adapters": of_sentences(
        T5, lambda: with_bottlenecks(encoder(T5, "T5EncoderModel"), ".wo", True), -4
    ),
    "gpt_last_block": of_prose(lambda: only(r"h\.5\.", decoder()), -7),
    "resnet_norms": tuning(pictures, lambda: only(r"bn\d|downsample\.1", resnet()), -3, 16),
    "dino_loha": tuning(
        pictures, lambda: adapted(viewer(), "LoHa", target_modules=LORA["target_modules"]), -4
    ),
    "whisper_base_biases": tuning(spectrograms, lambda: only("bias", listener("base")), -4),
    "own_lstm": tuning(characters, own_lstm, -4, 16, 300, token_loss),
}
