"""The bytes of optimizer state for each parameter of distilgpt2, under each metric."""

import torch
from pretrained import DECODER, from_hub

from specgrad.optim import AutoBB


def state_bytes(model, optimizer):
    for codes in getattr(optimizer, "batches", iter)([torch.arange(8)[None]]):
        model(input_ids=codes, labels=codes).loss.backward()
        optimizer.step()
        break
    tensors = (value for state in optimizer.state.values() for value in state.values())
    return sum(value.nbytes for value in tensors if torch.is_tensor(value))


def main():
    model = from_hub("AutoModelForCausalLM", DECODER)
    params = list(model.parameters())
    for name in ("Adam", "diagonal", "auto", "matrix"):
        optimizer = torch.optim.Adam(params) if name == "Adam" else AutoBB(params, 100, metric=name)
        size = state_bytes(model, optimizer) / sum(p.numel() for p in params)
        print(f"{name}: {size:.2f} bytes for each parameter")


if __name__ == "__main__":
    main()
