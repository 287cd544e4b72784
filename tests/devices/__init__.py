"""The library off the CPU: on a simulated accelerator, and on CUDA and MPS where there are any."""

import contextlib

import pytest
import torch
from torch.utils._pytree import tree_map_only

from benchmarks.simulated import DEVICE, simulated


class Simulated:
    device = DEVICE

    @contextlib.contextmanager
    def running(self, **options):
        with simulated(**options) as self.accelerator:
            yield

    def assert_needs_no_host(self, run):
        bill = self.accelerator.cost(run)
        assert bill.launches
        assert (bill.waits, bill.copies) == (0, 0)

    def captured(self, run):
        with self.accelerator.capture() as graph:
            return graph, run()


class Cuda:
    device = torch.device("cuda")

    @contextlib.contextmanager
    def running(self, *, tf32=False):
        switches = torch.backends.cuda.matmul, torch.backends.cudnn
        before = [switch.allow_tf32 for switch in switches]
        try:
            for switch in switches:
                switch.allow_tf32 = tf32
            yield
        finally:
            for switch, value in zip(switches, before, strict=True):
                switch.allow_tf32 = value

    def assert_needs_no_host(self, run):
        run()
        torch.cuda.set_sync_debug_mode("error")
        try:
            run()
        finally:
            torch.cuda.set_sync_debug_mode("default")

    def captured(self, run):
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            return graph, run()


GPUS = [Simulated(), *[Cuda()] * torch.cuda.is_available()]
each_gpu = pytest.mark.parametrize("gpu", GPUS, ids=lambda gpu: type(gpu).__name__.lower())


def on_host(tree):
    return tree_map_only(torch.Tensor, lambda x: x.detach().cpu(), tree)
