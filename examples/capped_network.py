"""A network that reads digits, under an exact and a sampled constraint, with no learning rate.

No unit's weights may be longer than 1, which bounds how far a change of the image can move the
network's outputs. And the digit 8, which such a network reads worst, must be read about as well as
the others: its mean loss is capped. The data are scikit-learn's copy of the UCI digits.

    python examples/capped_network.py
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

from offo_framework import train

IMAGES, LABELS = map(torch.tensor, load_digits(return_X_y=True))
IMAGES = IMAGES.float() / 16
CAP, EPOCHS = 0.6, 30


def lengths(model):
    return torch.cat([model[0].weight.norm(dim=1), model[2].weight.norm(dim=1)])


def loss_on_eights(outputs, batch):
    return cross_entropy(outputs[batch[1] == 8], batch[1][batch[1] == 8])


def fit(constraints):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    return model, train(model, cross_entropy, (IMAGES, LABELS), constraints, epochs=EPOCHS)


def main():
    short = (lengths, None, 1)
    fits = {"short weights": fit([short]), "and a cap": fit([short, (loss_on_eights, None, CAP)])}

    figure, (progress, digits) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for shift, (name, (model, result)) in zip((-0.2, 0.2), fits.items(), strict=True):
        print(f"{name}: loss {result.fun:.3f}. {result.message}")
        progress.plot(result.history["epoch"], result.history["objective"], label=name)
        with torch.no_grad():
            losses = cross_entropy(model(IMAGES), LABELS, reduction="none")
        means = [losses[digit == LABELS].mean().item() for digit in range(10)]
        digits.bar(torch.arange(10) + shift, means, 0.4, label=name)
    progress.set(xlabel="epoch", ylabel="loss (a running mean)")
    digits.hlines(CAP, 7.5, 8.5, color="0.2", label="the cap")
    digits.set(xlabel="digit", ylabel="mean loss", xticks=range(10))
    digits.legend()
    figure.savefig("capped_network.png", dpi=120)
    return fits


if __name__ == "__main__":
    main()
