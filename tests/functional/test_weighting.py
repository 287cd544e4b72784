import numpy as np
import pytest
import torch

from torchbank.functional import frequency_weighting

# IEC 61672-1's table, in dB, at the exact third-octave frequencies from 10 Hz to 20 kHz.
FREQUENCIES = 10 ** (np.arange(10, 44) / 10)
TABLE = {
    "A": """-70.4 -63.4 -56.7 -50.5 -44.7 -39.4 -34.6 -30.2 -26.2 -22.5 -19.1 -16.1 -13.4 -10.9
        -8.6 -6.6 -4.8 -3.2 -1.9 -0.8 0 0.6 1.0 1.2 1.3 1.2 1.0 0.5 -0.1 -1.1 -2.5 -4.3 -6.6
        -9.3""",
    "C": """-14.3 -11.2 -8.5 -6.2 -4.4 -3.0 -2.0 -1.3 -0.8 -0.5 -0.3 -0.2 -0.1 0 0 0 0 0 0 0 0 0
        -0.1 -0.2 -0.3 -0.5 -0.8 -1.3 -2.0 -3.0 -4.4 -6.2 -8.5 -11.2""",
    "Z": "0 " * 34,
}
DECIBELS = {curve: np.array(text.split(), float) for curve, text in TABLE.items()}


@pytest.mark.parametrize("curve", DECIBELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounds_to_the_standards_table(curve, dtype):
    gain = frequency_weighting(torch.tensor(FREQUENCIES, dtype=dtype), curve)
    assert gain.dtype == dtype
    np.testing.assert_allclose(20 * gain.log10(), DECIBELS[curve], atol=0.05)


@pytest.mark.parametrize("curve", ["A", "C"])
def test_values_and_gradients_are_finite_over_the_range(curve):
    hz = torch.tensor([0, 1e-30, -1000, 1000, 1e18], requires_grad=True)
    gain = frequency_weighting(hz, curve)
    gain.sum().backward()
    assert gain.tolist() == pytest.approx([0, 0, 1, 1, 0], abs=1e-6)
    assert hz.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.int16, torch.float16, torch.bfloat16])
def test_narrow_types_do_not_overflow(dtype):
    hz = torch.tensor([[64, 16_384]])
    assert torch.equal(frequency_weighting(hz.to(dtype)), frequency_weighting(hz.float()))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="curve = 'B' is unknown"):
        frequency_weighting(torch.ones(1), "B")
    for wrong in ([1000], torch.ones(1, dtype=torch.complex64)):
        with pytest.raises(TypeError, match="frequencies"):
            frequency_weighting(wrong)
