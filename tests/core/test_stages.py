import numpy as np
import pytest
import torch

from tests.support import snr
from torchbank._core.kernel.bands import Frame, Table, slots_of
from torchbank._core.power.stages import row_spectrum, staged


@pytest.mark.parametrize(("dtype", "least"), [(torch.float32, 125), (torch.float64, 280)])
@pytest.mark.parametrize(
    ("n_fft", "in_two"),
    [(1 << 14, True), (64 * 315, True), (55 << 12, True), (32 * 625, False), (8960, False)],
)
def test_every_bin_equals_numpys(n_fft, in_two, dtype, least):
    row, bins = torch.randn(n_fft - 1001, dtype=dtype), n_fft // 2 + 1
    table = Table(torch.randperm(bins), torch.randn(1, bins, 2, dtype=dtype))
    spectrum = np.fft.rfft(np.pad(row.double().numpy(), (300, 701)))
    expected = torch.view_as_real(torch.from_numpy(spectrum)[table.index]) * table.weight

    (table,), twiddles = staged([table], n_fft, row)
    found = slots_of(row_spectrum(row, Frame(n_fft, 300, len(row), True), twiddles), table)
    assert (twiddles is not None) == in_two
    assert snr(expected, found * table.weight) > least
