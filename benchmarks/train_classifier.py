"""Train the small Fashion-MNIST classifier whose features give the Fréchet distance."""

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from .data import MODELS, fashion_mnist
from .training import fit

_PATH = MODELS / "classifier.safetensors"


def _network() -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(32, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(64 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10)),
    )


def classifier() -> nn.Sequential:
    """The trained network. All but its last layer give the 128 features."""
    network = _network().requires_grad_(False)
    network.load_state_dict(load_file(_PATH))
    return network


def main() -> None:
    torch.manual_seed(0)
    images, labels = fashion_mnist("train")

    def loss(model: nn.Module, index: Tensor) -> Tensor:
        logits = model(images[index].to(next(model.parameters()).device))
        return nn.functional.cross_entropy(logits.cpu(), labels[index])

    network = fit(_network(), loss, len(images), minutes=1)
    MODELS.mkdir(exist_ok=True)
    save_file(network.state_dict(), _PATH)
    images, labels = fashion_mnist("t10k")
    guesses = torch.cat([network(x).argmax(1) for x in images.split(500)])
    print(f"test accuracy {(guesses == labels).float().mean():.1%}")


def train_if_missing() -> None:
    if not _PATH.exists():
        main()


if __name__ == "__main__":
    main()
