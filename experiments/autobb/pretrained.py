"""Fine-tuning tasks, scored on held-out data."""

import functools

import torch
from torch import nn
from torch.nn import functional as F

from experiments.autobb.backbones import (
    GPT,
    MINILM,
    Headed,
    Logits,
    adapted,
    decoder,
    dino,
    encoder,
    loaded_once,
    only,
    pictures,
    prose,
    resnet,
    sentences,
    spectrograms,
    text_model,
    whisper,
    with_bottlenecks,
    with_prompt,
)
from experiments.autobb.tasks import (
    CharLSTM,
    CharTransformer,
    Task,
    mlp,
    small_digits,
    text,
    token_loss,
)
from experiments.autobb.training import batches
from specgrad.optim import AutoBB

T5, QV = "google-t5/t5-small", r".*\.(query|value|q_proj|v_proj|q_lin|v_lin|q|v)"
BERT, E5 = "distilbert/distilbert-base-uncased", "intfloat/e5-small-v2"
LORA = {"r": 8, "lora_alpha": 16, "target_modules": QV}


def tuning(data, model, first_power, batch_size=8, steps=100, loss=F.cross_entropy):
    return Task(data, model, loss, batch_size, steps, first_power=first_power, score="test_loss")


def of_sentences(name, model, first_power, **options):
    return tuning(lambda: sentences(name)[1], model, first_power, **options)


def of_prose(model, first_power, name=GPT):
    return tuning(lambda: prose(name)[1], model, first_power, 4, loss=token_loss)


def checkpoint(build, data, loss, steps, lr=None):
    """A network of one's own, which AdamW has trained for a while, or with no lr AutoBB."""

    @loaded_once
    def trained():
        torch.manual_seed(0)
        model, (inputs, targets, _, _) = build(), data()
        params = model.parameters()
        optimizer = torch.optim.AdamW(params, lr) if lr else AutoBB(params, steps)
        for rows in batches(len(inputs), 16, steps, seed=99):
            optimizer.zero_grad()
            loss(model(inputs[rows]), targets[rows]).backward()
            optimizer.step()
        return model

    return trained


def mirrored_digits():
    train, labels, test, test_labels = small_digits()
    train, test = (x.view(-1, 14, 14).flip(2).flatten(1) for x in (train, test))
    return train, labels, test, test_labels


def viewer():
    return Headed(dino(), 10)


def with_faint_head(model):
    for p in model.head.parameters():
        p.data /= 1000
    return model


def classifier():
    """Hugging Face's own head, on a pooler whose outputs are small."""
    body = text_model("AutoModelForSequenceClassification", MINILM, sentences, 5)
    nn.init.normal_(body.classifier.weight, std=0.02)  # anew for each seed
    return only("lora|classifier", adapted(Logits(body), **LORA))


def listener(size="tiny"):
    return Headed(whisper(size))


characters = functools.partial(text, 16)
own_transformer = checkpoint(lambda: CharTransformer(48), characters, token_loss, 400, 1e-2)
own_lstm = checkpoint(CharLSTM, characters, token_loss, 500, 3e-3)
own_mlp = checkpoint(lambda: mlp(196, 128, 64, 10), small_digits, F.cross_entropy, 1500, 1e-3)
own_finished = checkpoint(lambda: mlp(196, 128, 64, 10), small_digits, F.cross_entropy, 3000)

TASKS = {
    "dino_all": tuning(pictures, viewer, -8),
    "dino_last_block": tuning(pictures, lambda: only(r"layer\.11\.", viewer()), -6),
    "dino_head": tuning(pictures, lambda: only("^$", viewer()), -4),
    "dino_norms": tuning(pictures, lambda: only("norm", viewer()), -5),
    "dino_few_norms": tuning(pictures, lambda: only(r"layer\.1[01]\.norm", viewer()), -4),
    "dino_tiny_head": tuning(pictures, lambda: with_faint_head(only("norm", viewer())), -4),
    "dino_biases": tuning(pictures, lambda: only("bias", viewer()), -5),
    "dino_lora": tuning(pictures, lambda: adapted(viewer(), **LORA), -6),
    "dino_adapters": tuning(pictures, lambda: with_bottlenecks(viewer(), "mlp.fc2", False), -6),
    "dino_prompt": tuning(pictures, lambda: with_prompt(viewer(), "embeddings", 0.1), -4),
    "resnet_all": tuning(pictures, resnet, -5, 16),
    "minilm_all": of_sentences(MINILM, lambda: encoder(MINILM), -7),
    "minilm_lora": of_sentences(MINILM, lambda: adapted(encoder(MINILM), **LORA), -5),
    "minilm_pissa": of_sentences(
        MINILM, lambda: adapted(encoder(MINILM), **LORA, init_lora_weights="pissa"), -5
    ),
    "minilm_wide_pissa": of_sentences(
        MINILM,
        lambda: adapted(
            encoder(MINILM), r=128, lora_alpha=128, target_modules=QV, init_lora_weights="pissa"
        ),
        -7,
    ),
    "minilm_hf_lora": of_sentences(MINILM, classifier, -5),
    "minilm_ia3": of_sentences(
        MINILM,
        lambda: adapted(
            encoder(MINILM), "IA3", target_modules=["key", "value"], feedforward_modules=[]
        ),
        -3,
    ),
    "t5_norms": of_sentences(T5, lambda: only("norm", encoder(T5, "T5EncoderModel")), -3),
    "gpt_lora": of_prose(
        lambda: adapted(decoder(), r=8, target_modules=["c_attn"], fan_in_fan_out=True), -4
    ),
    "whisper_all": tuning(spectrograms, listener, -7),
    "whisper_norms": tuning(spectrograms, lambda: only("norm", listener()), -3),
    "whisper_lora": tuning(spectrograms, lambda: adapted(listener(), **LORA), -5),
    "whisper_strong_lora": tuning(
        spectrograms,
        lambda: adapted(listener(), r=16, lora_alpha=256, target_modules=r".*(_proj|fc\d)"),
        -8,
    ),
    "own_transformer": tuning(characters, own_transformer, -4, 16, 400, token_loss),
    "own_finished": tuning(small_digits, own_finished, -8, 32, 200),
    "own_mlp": tuning(mirrored_digits, own_mlp, -4, 32, 300),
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
