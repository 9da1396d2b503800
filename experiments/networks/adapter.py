"""LoRA on a pretrained sentence encoder from Hugging Face, under a limit on its drift.

The task is to tell which part of SciPy a function belongs to from the first line of its docstring.
The classes' vectors are the encoder's own for their names, so only the adapters can learn.
"""

import importlib
from copy import deepcopy
from functools import cache

import torch
from torch import nn
from torch.nn import functional

NAME = "sentence-transformers/all-MiniLM-L6-v2"
#: The layers below this one have no adapters, so their outputs are computed once.
FIRST, TOKENS, RANK = 4, 12, 8
PARTS = {
    "stats": "statistics",
    "signal": "signal processing",
    "linalg": "linear algebra",
    "special": "special functions",
    "ndimage": "image processing",
    "optimize": "optimization",
    "interpolate": "interpolation",
    "sparse": "sparse matrices",
}


@cache
def pretrained():
    from transformers import AutoModel, AutoTokenizer

    model = AutoModel.from_pretrained(NAME, attn_implementation="sdpa")
    return AutoTokenizer.from_pretrained(NAME), model.eval().requires_grad_(False)


def pooled(states, mask):
    return functional.normalize((states * mask[..., None]).sum(1), dim=1)


def encoded(texts):
    """The lower layers' outputs with the mask as a last column, and the texts' vectors."""
    tokenizer, model = pretrained()
    tokens = tokenizer(
        texts, padding="max_length", truncation=True, max_length=TOKENS, return_tensors="pt"
    )
    found, mask = model(**tokens, output_hidden_states=True), tokens["attention_mask"]
    inputs = torch.cat([found.hidden_states[FIRST], mask[..., None]], 2)
    return inputs, pooled(found.last_hidden_state, mask)


def summaries():
    """Inputs, labels, and the vectors that the encoder gave before any training."""
    rows = {}
    for label, part in enumerate(PARTS):
        module = importlib.import_module(f"scipy.{part}")
        for name in sorted(module.__all__)[:150]:
            lines = (getattr(module, name).__doc__ or "").strip().splitlines()
            if line := next((s.strip() for s in lines if s.strip() and f"{name}(" not in s), ""):
                rows[line] = label
    inputs, vectors = encoded(list(rows))
    return inputs, list(rows.values()), vectors


class LowRank(nn.Module):
    """W + BA with B = 0 at the start (Hu et al., 2022)."""

    def __init__(self, base):
        super().__init__()
        self.base = base
        self.down = nn.Linear(base.in_features, RANK, bias=False)
        self.up = nn.Linear(RANK, base.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs):
        return self.base(inputs) + 2 * self.up(self.down(inputs))


class Adapted(nn.Module):
    """Its outputs are the classes' logits and then the text's vector."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(map(deepcopy, pretrained()[1].encoder.layer[FIRST:]))
        self.register_buffer("classes", encoded(list(PARTS.values()))[1])
        for layer in self.layers:
            attention = layer.attention.self
            attention.query, attention.value = LowRank(attention.query), LowRank(attention.value)

    def forward(self, inputs):
        states, mask = inputs[..., :-1], inputs[..., -1]
        for layer in self.layers:
            states = layer(states, mask.bool()[:, None, None])
        vectors = pooled(states, mask)
        return torch.cat([20 * vectors @ self.classes.T, vectors], 1)


def labelling(outputs, labels):
    return functional.cross_entropy(outputs[:, : len(PARTS)], labels)


def drift(outputs, batch):
    """One minus the mean cosine between a text's vector and its first one."""
    return 1 - (outputs[:, len(PARTS) :] * batch[2]).sum(1).mean()
