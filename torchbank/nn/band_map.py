"""Ordinary PyTorch modules on subbands."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._arguments import checked, typed
from .._module import DesignedModule
from .._ops.signals import as_parts, magnitude, widened
from ..subbands import Subbands

_STEPWISE = (
    *(nn.Sequential, nn.ModuleList, nn.Identity, nn.Dropout, nn.PReLU, nn.RReLU, nn.Threshold),
    *(nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.CELU, nn.SELU, nn.GELU, nn.SiLU, nn.Mish),
    *(nn.Sigmoid, nn.LogSigmoid, nn.Tanh, nn.Softplus, nn.Softsign, nn.Softshrink, nn.Tanhshrink),
    *(nn.Hardtanh, nn.Hardsigmoid, nn.Hardswish, nn.Hardshrink),
)
_DISCRIMINATOR = (
    "For strided convolutions or a head of one channel, run your modules on sub.groups, as "
    "'A multi-band discriminator' in docs/networks.md does"
)


class BandMap(DesignedModule):
    """Applies an `nn.Module` to each group of bands, `(..., bands_in_group, samples)`.

    The module may change the leading dimensions, but keeps the bands and the samples. For bands of
    `(batch, channels, time)` signals a group is what `nn.Conv2d` and `nn.BatchNorm2d` take.
    What strides or ends in one real channel gives no `Subbands`: run it on `sub.groups` instead,
    as the discriminator on the page on networks does.

    Args:
        module: One module for all groups, or a list with one for each of `bank.group_slices`.
        complex_as: How a module sees complex bands; real ones it always sees as they are.
            `"parts"`: the real parts, and in a second call the imaginary parts.
            `"channels"`: the last leading dimension doubled, each channel's real part and then its
            imaginary part; it returns an even number of channels, paired in the same way.
            `"magnitude"`: the magnitudes, and its result gets the phases back; zero stays zero.
            `"complex"`: as they are.
        stepwise: Your word that the module treats each sample alone, which streams need. PyTorch's
            activations, convolutions that are one sample wide, and batch norms after `eval()` do
            without it.

    Attributes:
        module: The module, or an `nn.ModuleList` of them.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 16)
        >>> layers = nn.Sequential(
        ...     tb.BandConv(bank, 1, 4, 5),
        ...     BandMap(nn.LeakyReLU()),
        ...     BandMap([nn.Conv2d(8, 2, 3, padding=1) for _ in bank.group_slices],
        ...             complex_as="channels"),
        ... )
        >>> bank.inverse(layers(bank(torch.zeros(3, 1, 4000)))).shape
        torch.Size([3, 1, 4000])
    """

    _settings = _unrecorded = ("complex_as",)

    @checked("BandMap")
    def __init__(
        self,
        module: nn.Module | Sequence[nn.Module],
        *,
        complex_as: str = "parts",
        stepwise: bool = False,
    ) -> None:
        super().__init__()
        several = isinstance(module, list | tuple | nn.ModuleList)
        modules = list(module) if several else [module]  # type: ignore[arg-type]
        if not modules or not all(isinstance(one, nn.Module) for one in modules):
            raise TypeError(
                f"module = {module!r:.80} is not an nn.Module or a list of them; pass one such as "
                "nn.LeakyReLU(), or give a plain function to sub.map"
            )
        self.module: nn.Module = nn.ModuleList(modules) if several else module  # type: ignore
        self.complex_as, self.stepwise = complex_as, stepwise

    def forward(self, sub: Subbands) -> Subbands:
        """Bands with the layout of `sub`."""
        typed("sub", sub, Subbands, "Subbands; pass bank(x)")
        if (sub._layout.causal or not sub._layout.whole) and not self.stepwise:
            for part in self.module.modules():
                if not _stepwise(part):
                    sub._require_future(
                        f"for all that BandMap knows, its {type(part).__name__}",
                        "a causal BandConv or BandNorm to mix samples; or pass stepwise=True",
                    )
        count = len(sub.groups)
        modules = self.module if isinstance(self.module, nn.ModuleList) else [self.module] * count
        if len(modules) != count:
            raise ValueError(
                f"sub has {count} groups, but this BandMap has {len(modules)} modules; give it one "
                "for each of bank.group_slices, or a single module to share"
            )
        pairs = zip(modules, sub.groups, strict=True)
        return sub.with_groups([self._mapped(module, group) for module, group in pairs])

    def _mapped(self, module: nn.Module, group: Tensor) -> Tensor:
        if not group.is_complex() or self.complex_as == "complex":
            return _call(module, group)
        parts = as_parts(group)
        if self.complex_as == "parts":
            # Copies, since a module may work in place.
            parts = torch.stack([_call(module, part.clone()) for part in parts.unbind(-1)], -1)
        elif self.complex_as == "magnitude":
            size = magnitude(group)
            unit = parts / size.masked_fill(size < torch.finfo(size.dtype).tiny, 1)[..., None]
            parts = unit * _call(module, size)[..., None]
        else:
            if group.dim() < 3:
                raise ValueError(
                    "sub has no leading dimension for channels, which complex_as='channels' "
                    "needs; pass sub.unsqueeze(-1)"
                )
            result = _call(module, parts.movedim(-1, -3).flatten(-4, -3))
            if result.dim() < 3 or result.shape[-3] % 2:
                raise ValueError(
                    f"module returned shape {tuple(result.shape)}; with complex_as='channels' "
                    f"return an even number of channels, two a complex one. {_DISCRIMINATOR}"
                )
            parts = torch.stack(result.unflatten(-3, (-1, 2)).unbind(-3), -1)
        return torch.view_as_complex(widened(parts).contiguous())


def _stepwise(module: nn.Module) -> bool:
    """Whether a module, apart from its children, is known to treat each sample alone."""
    kind = type(module)
    if kind in (nn.Conv1d, nn.Conv2d):
        return bool(module.kernel_size[-1] == 1)  # type: ignore[index]
    if kind in (nn.BatchNorm1d, nn.BatchNorm2d):
        return not module.training and bool(module.track_running_stats)
    return kind in _STEPWISE


def _call(module: nn.Module, values: Tensor) -> Tensor:
    result = module(values)
    typed(f"what {type(module).__name__} returned", result, Tensor, "one tensor; wrap that module")
    if result.shape[-2:] != values.shape[-2:]:
        raise ValueError(
            f"{type(module).__name__} turned shape {tuple(values.shape)} into "
            f"{tuple(result.shape)}; keep the bands and samples, the last two dimensions, with "
            f"padding='same', or decimate with BandConv(stride=...). {_DISCRIMINATOR}"
        )
    return result
