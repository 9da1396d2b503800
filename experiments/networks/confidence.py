"""Whether the limits that `train` shows at a confidence of 95% hold on fresh data.

Each seed draws its own training set from a population of four groups, so 400,000 further draws give
the truth. The limits are on each group's counted rate of false positives, or on a smooth gap.
"""

from statistics import mean

import torch
from tasks import entropy, layers

from offo_framework import train

SEEDS, SIZES, GROUPS, FRESH = range(20), (2_000, 8_000, 40_000), 4, 400_000


def population(count, seed):
    generator = torch.Generator().manual_seed(seed)
    group = torch.randint(GROUPS, (count,), generator=generator)
    inputs = torch.randn(count, 8, generator=generator) + 0.25 * (group[:, None] - 1.5)
    score = inputs[:, :4].sum(1) + inputs[:, 4] * inputs[:, 5]
    labels = score + torch.randn(count, generator=generator) > 0
    return inputs, labels.long(), group


def false_positives(outputs, batch):
    margin = outputs[:, 1] - outputs[:, 0]
    soft = margin.sigmoid()
    counted = (margin > 0) + soft - soft.detach()
    return torch.stack([counted[(batch[1] == 0) & (batch[2] == k)].mean() for k in range(GROUPS)])


def parity(outputs, batch):
    chance, group = outputs.softmax(1)[:, 1], batch[2] >= GROUPS // 2
    return chance[group].mean() - chance[~group].mean()


LIMITS = {"false positives": (false_positives, None, 0.02), "parity": (parity, -0.05, 0.05)}


def trial(limit, size, seed, confidence, fresh):
    torch.manual_seed(seed)
    model, options = layers(8, 32, 2), {"seed": seed, "confidence": confidence}
    data = population(size, seed)
    result = train(model, entropy, data, limit, steps=1000, batch_size=256, options=options)
    with torch.no_grad():
        outputs = model(fresh[0])
    holds = limit[0](outputs, fresh).abs().max().item() <= limit[2]
    few = "too few" in result.message
    return result.success, holds, few, entropy(outputs, fresh[1]).item()


if __name__ == "__main__":
    torch.set_num_threads(1)
    unseen = population(FRESH, 10**6)
    columns = "limit", "examples", "successes", "of which hold", "too few", "all that hold", "loss"
    print("|", " | ".join(columns), "| without confidence: hold, loss |\n" + "|---" * 8 + "|")
    for name, limit in LIMITS.items():
        for size in SIZES:
            rows, plain = (
                [trial(limit, size, seed, confidence, unseen) for seed in SEEDS]
                for confidence in (0.95, None)
            )
            successes, holds, few, losses = zip(*rows, strict=True)
            true = sum(row[0] and row[1] for row in rows)
            cells = name, size, sum(successes), true, sum(few), sum(holds), f"{mean(losses):.2f}"
            without = f"{sum(row[1] for row in plain)}, {mean(row[3] for row in plain):.2f}"
            print("|", " | ".join(map(str, cells)), "|", without, "|", flush=True)
