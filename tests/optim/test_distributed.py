"""Two CPU processes. They start once, since that takes longer than all their work."""

import contextlib
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from specgrad.errors import InputError
from specgrad.optim import BB, AutoBB

STEPS = 40
SHARDS_ON_CPU = torch.__version__ >= "2.6"  # before, FSDP2 needs CUDA
X = torch.randn(STEPS, 2, 8, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
MAKE = {
    "bb": lambda params, **_: BB(params, 0.05, 0.5, tau0=0.1, steps_per_epoch=5),
    "auto": lambda params, **_: AutoBB(params, STEPS, metric="diagonal"),
    "climbing": lambda params, **_: AutoBB(params, STEPS, metric="diagonal", pretrained=True),
}


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.head, self.rare = nn.Linear(5, 7), nn.Linear(7, 1), nn.Linear(7, 1)
        self.double()

    def forward(self, x, uses_rare=True):
        hidden = self.body(x).tanh()
        output = self.head(hidden) + (self.rare(hidden) if uses_rare else 0)
        return (output - x[..., :1]).square().mean()


def weights(model):
    whole = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]
    return torch.cat([p.detach().flatten() for p in whole])


def train(model, optimizer, data):
    for x in data:
        optimizer.zero_grad()
        model(x).backward()
        optimizer.step()
    return weights(model)


def accumulate_with_a_rare_head(rank, uses_rare):
    model = DistributedDataParallel(Network(), find_unused_parameters=True)
    optimizer = AutoBB(model.parameters(), STEPS)
    for x in X[:, rank]:
        optimizer.zero_grad()
        with model.no_sync():
            model(x[:4], uses_rare[0]).backward()
        optimizer.step(lambda x=x: model(x[4:], uses_rare[1]).backward())
    return weights(model)


def sharded(make, dtype=torch.float64):
    from torch.distributed._composable.fsdp import fully_shard
    from torch.distributed.device_mesh import init_device_mesh

    model = fully_shard(Network().to(dtype), mesh=init_device_mesh("cpu", (2,)))
    return model, make(model.parameters())


def resume_sharded(make, data, folder):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    first, second = sharded(make, data.dtype), sharded(make, data.dtype)
    train(*first, data[:17])
    checkpoint.save(dict(zip("mo", get_state_dict(*first), strict=True)), checkpoint_id=folder)
    state = dict(zip("mo", get_state_dict(*second), strict=True))
    checkpoint.load(state, checkpoint_id=folder)
    set_state_dict(*second, model_state_dict=state["m"], optim_state_dict=state["o"])
    return train(*second, data[17:])


def refusal(build):
    with contextlib.suppress(InputError):
        build()
        return False
    return True


def work(rank, folder):
    from torch.distributed.fsdp import FullyShardedDataParallel
    from torch.distributed.optim import ZeroRedundancyOptimizer

    options = {"rank": rank, "world_size": 2, "timeout": timedelta(seconds=120)}
    distributed.init_process_group("gloo", f"file://{folder}/store", **options)
    found, data = {}, X[:, rank]
    for name, make in MAKE.items():
        model = DistributedDataParallel(Network())
        found[name, "ddp"] = train(model, make(model.parameters()), data)
        if SHARDS_ON_CPU:
            found[name, "fsdp2"] = train(*sharded(make), data)
            found[name, "fsdp2 resumed"] = resume_sharded(make, data, f"{folder}/{name}")
        flat = FullyShardedDataParallel(Network(), device_id=torch.device("cpu"))
        early = make((late := Network()).parameters())
        late = FullyShardedDataParallel(late, device_id=torch.device("cpu"), use_orig_params=True)
        late(data[0]).backward()
        found[name, "refusals"] = [
            refusal(early.step),
            refusal(lambda make=make: ZeroRedundancyOptimizer(Network().parameters(), make)),
            refusal(lambda make=make, flat=flat: make(flat.parameters())),
        ]
    for name, uses in {"one rank": (rank == 0, True), "early": (True, False)}.items():
        found["rare", name] = accumulate_with_a_rare_head(rank, uses)
    if SHARDS_ON_CPU:
        with pytest.warns(UserWarning, match="sharded weights the diagonal metric") as warned:
            found["auto", "fsdp2 default"] = train(*sharded(lambda p: AutoBB(p, STEPS)), data)
        found["bfloat16", "fsdp2"] = train(*sharded(MAKE["auto"], torch.bfloat16), data.bfloat16())
        resumed = resume_sharded(MAKE["auto"], data.bfloat16(), f"{folder}/half")
        assert resumed.equal(found["bfloat16", "fsdp2"])
        assert sum("AutoBB" in str(each.message) for each in warned) == 1
    torch.save(found, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


def check_all(folder):
    ranks = [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]
    for key, found in ranks[0].items():
        if key[1] == "refusals":
            assert found == [True, True, True], key
            continue
        assert torch.equal(found, ranks[1][key]), key
        if key[0] in MAKE:
            alone = train(model := Network(), MAKE[key[0]](model.parameters()), X)
            torch.testing.assert_close(found, alone, rtol=0, atol=1e-7, msg=str(key))
    assert len(ranks[0]) == (16 if SHARDS_ON_CPU else 8)


@pytest.mark.skipif(sys.platform == "win32", reason="needs gloo's file store")
def test_two_processes_end_where_one_does_or_are_refused(tmp_path):
    from helpers import run_python

    result = run_python(__file__, tmp_path)
    assert result.returncode == 0, result.stderr
    check_all(tmp_path)


if __name__ == "__main__":
    torch.multiprocessing.start_processes(work, (sys.argv[1],), 2, start_method="fork")
