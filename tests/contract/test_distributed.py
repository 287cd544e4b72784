import os
import socket
import subprocess
import sys

import pytest
import torch

from tests.contract import distributed_training
from tests.support import ROOT, snr


@pytest.mark.sweep
def test_two_ranks_with_different_lengths_train_like_one_process(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    subprocess.run(
        [*command, distributed_training.__file__, tmp_path],
        check=True,
        timeout=600,
        env=os.environ | loopback | {"PYTHONPATH": str(ROOT)},
    )
    model = distributed_training.Model().double()
    distributed_training.train(model, [0, 1])
    for rank in (0, 1):
        for weights in torch.load(tmp_path / f"{rank}.pt"):
            for name, expected in model.named_parameters():
                assert expected.any()
                assert snr(expected, weights[name]) > 200
