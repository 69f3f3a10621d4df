"""The PyTorch networks for monthly maps. Each maps (sample, channel, lat, lon) to the same form."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

FILE = "network.json"


def _convolution(inputs: int, outputs: int, norm: bool, size: int = 3, **options: Any) -> nn.Module:
    """A padded convolution, with batch normalisation if `norm`."""
    padding = options.get("dilation", 1) * (size // 2)
    layer = nn.Conv2d(inputs, outputs, size, padding=padding, bias=not norm, **options)
    # PyTorch's default shrinks the signal at each layer, which stalls a deep network without norm.
    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return nn.Sequential(layer, nn.BatchNorm2d(outputs)) if norm else layer


def _layer(inputs: int, outputs: int, norm: bool, size: int = 3, **options: Any) -> nn.Module:
    return nn.Sequential(_convolution(inputs, outputs, norm, size, **options), nn.ReLU())


def _head(inputs: int, outputs: int) -> nn.Module:
    """The last layer. It starts at zero, so that training starts from the mean."""
    layer = nn.Conv2d(inputs, outputs, 1)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _resize(maps: Tensor, like: Tensor) -> Tensor:
    return functional.interpolate(maps, like.shape[-2:], mode="bilinear")


class Residual(nn.Module):
    """Two convolutions, added to their input."""

    def __init__(self, inputs: int, outputs: int, norm: bool, stride: int = 1) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            _layer(inputs, outputs, norm, stride=stride), _convolution(outputs, outputs, norm)
        )
        same = inputs == outputs and stride == 1
        self.shortcut = (
            nn.Identity() if same else _convolution(inputs, outputs, norm, 1, stride=stride)
        )
        # Without normalisation, each block would double the variance.
        self.gain = 1.0 if norm else 0.5**0.5

    def forward(self, maps: Tensor) -> Tensor:
        return functional.relu(self.branch(maps) + self.shortcut(maps)) * self.gain


def mlp(inputs: int, outputs: int, *, width: int, batch_norm: bool) -> nn.Module:
    """One hidden layer, applied to each cell alone."""
    return nn.Sequential(_layer(inputs, width, batch_norm, 1), _head(width, outputs))


def cnn(
    inputs: int, outputs: int, *, width: int, depth: int, dropout: float, batch_norm: bool
) -> nn.Module:
    """`depth` residual blocks, all but the last of which double the channels."""
    widths = [width * 2 ** min(block, depth - 1) for block in range(depth + 1)]
    narrow = max(widths[-1] // 2, 1)
    return nn.Sequential(
        _layer(inputs, width, batch_norm),
        *(Residual(widths[block], widths[block + 1], batch_norm) for block in range(depth)),
        nn.Dropout2d(dropout),
        _layer(widths[-1], narrow, batch_norm),
        _head(narrow, outputs),
    )


def dilated_cnn(
    inputs: int, outputs: int, *, width: int, depth: int, batch_norm: bool
) -> nn.Module:
    """`depth` convolutions with the dilations 1, 2, 4, 8, 1, 2 and so on."""
    layers = (
        _layer(width if layer else inputs, width, batch_norm, dilation=2 ** (layer % 4))
        for layer in range(depth)
    )
    return nn.Sequential(*layers, _head(width, outputs))


class ResNet(nn.Module):
    """ResNet-18 down to an eighth of the resolution, then interpolated back."""

    def __init__(self, inputs: int, outputs: int, *, width: int, batch_norm: bool) -> None:
        super().__init__()
        layers = [_layer(inputs, width, batch_norm), nn.MaxPool2d(3, stride=2, padding=1)]
        before = width
        for stage, stride in enumerate((1, 2, 2, 1)):
            after = width * 2**stage
            layers += [
                Residual(before, after, batch_norm, stride),
                Residual(after, after, batch_norm),
            ]
            before = after
        self.layers = nn.Sequential(*layers, _head(before, outputs))

    def forward(self, maps: Tensor) -> Tensor:
        return _resize(self.layers(maps), maps)


class Spectral(nn.Module):
    """Mixes the channels of each of the lowest Fourier modes, and drops the other modes."""

    def __init__(self, width: int, modes: int) -> None:
        super().__init__()
        self.modes = modes
        # Real and imaginary parts are kept apart, as not every optimiser or file takes complex.
        self.weight = nn.Parameter(torch.rand(2 * modes, modes, width, width, 2) / width**2)

    def forward(self, maps: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(maps)
        rows = min(self.modes, spectrum.shape[-2] // 2)
        columns = min(self.modes, spectrum.shape[-1])
        kept = [*range(rows), *range(-rows, 0)]
        weight = torch.view_as_complex(self.weight)[kept, :columns]
        mixed = torch.zeros_like(spectrum)
        mixed[:, :, kept, :columns] = torch.einsum(
            "siyx,yxio->soyx", spectrum[:, :, kept, :columns], weight
        )
        return torch.fft.irfft2(mixed, s=maps.shape[-2:])


class FourierOperator(nn.Module):
    """The Fourier neural operator of Li et al. (2021)."""

    def __init__(self, inputs: int, outputs: int, *, width: int, depth: int, modes: int) -> None:
        super().__init__()
        self.lift = nn.Conv2d(inputs, width, 1)
        self.spectral = nn.ModuleList(Spectral(width, modes) for _ in range(depth))
        self.local = nn.ModuleList(nn.Conv2d(width, width, 1) for _ in range(depth))
        self.project = nn.Sequential(
            nn.Conv2d(width, 4 * width, 1), nn.GELU(), _head(4 * width, outputs)
        )

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.lift(maps)
        for layer, spectral in enumerate(self.spectral):
            maps = functional.gelu(spectral(maps) + self.local[layer](maps))
        return self.project(maps)


class UNet(nn.Module):
    """Halves the resolution `depth` times, doubling the channels, and then undoes that."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        width: int,
        depth: int,
        batch_norm: bool,
        skips: bool = True,
        bilinear: bool = False,
    ) -> None:
        super().__init__()
        self.skips, self.bilinear = skips, bilinear

        def pair(before: int, after: int) -> nn.Module:
            return nn.Sequential(
                _layer(before, after, batch_norm), _layer(after, after, batch_norm)
            )

        widths = [width * 2**level for level in range(depth)]
        self.first = pair(inputs, width)
        self.down = nn.ModuleList(pair(n, 2 * n) for n in widths)
        self.up = nn.ModuleList(
            nn.Conv2d(2 * n, n, 1) if bilinear else nn.ConvTranspose2d(2 * n, n, 2, stride=2)
            for n in widths
        )
        self.merge = nn.ModuleList(pair(2 * n if skips else n, n) for n in widths)
        self.head = _head(width, outputs)

    def forward(self, maps: Tensor) -> Tensor:
        maps, finer = self.first(maps), []
        for down in self.down:
            finer.append(maps)
            # Rounding up keeps the last row or column of an odd grid: 72 halves to 9, then 5.
            maps = down(functional.max_pool2d(maps, 2, ceil_mode=True))
        for level, skip in reversed(list(enumerate(finer))):
            maps = self.up[level](maps)
            if self.bilinear:
                maps = functional.interpolate(maps, scale_factor=2, mode="bilinear")
            maps = maps[..., : skip.shape[-2], : skip.shape[-1]]
            maps = self.merge[level](torch.cat([skip, maps], dim=1) if self.skips else maps)
        return self.head(maps)


def build(name: str, inputs: int, outputs: int, **shape: Any) -> nn.Module:
    """The baseline of this name, untrained, for these numbers of channels."""
    if name.startswith("unet"):
        shape |= {"skips": name != "unet-noskip", "bilinear": name == "unet-bilinear"}
        return UNet(inputs, outputs, **shape)
    makers: dict[str, Any] = {
        "linear": _head,
        "mlp": mlp,
        "cnn": cnn,
        "dilated-cnn": dilated_cnn,
        "resnet": ResNet,
        "fno": FourierOperator,
    }
    return makers[name](inputs, outputs, **shape)


def load(package_dir: Path) -> nn.Module:
    """The manifest's entry: the network that the saved weights fit."""
    return build(**json.loads((package_dir / FILE).read_text()))
