"""Re-rank search results so that they do not repeat each other, with a real embedding model.

It searches the first lines of the docstrings of some standard modules. It needs the `pretrained`
extra, and downloads 90 MB.
"""

import inspect
import os
import pathlib
import shutil
import tempfile

import torch
import transformers

from torch_oasis import select_batched

PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"
QUERIES = ["delete files and folders", "start another program", "who may read this file?"]

tokenizer = transformers.AutoTokenizer.from_pretrained(PRETRAINED)
model = transformers.AutoModel.from_pretrained(PRETRAINED)


@torch.no_grad()
def embed(texts: list[str]) -> torch.Tensor:
    """The mean of each text's tokens, at unit length."""
    batch = tokenizer(texts, padding=True, truncation=True, max_length=16, return_tensors="pt")
    tokens = model(**batch).last_hidden_state * batch["attention_mask"][..., None]
    return torch.nn.functional.normalize(tokens.sum(1))


def likeness(rows: torch.Tensor) -> float:
    """The mean cosine of each row to its nearest neighbour in its own set."""
    return float((rows @ rows.mT - torch.eye(rows.shape[1])).amax(2).mean())


owners = (os, shutil, tempfile, pathlib.Path)
members = (member for owner in owners for member in inspect.getmembers(owner, inspect.isroutine))
documented = (each.__doc__ for name, each in members if name[0] != "_" and each.__doc__)
sentences = sorted({text.strip().splitlines()[0] for text in documented})
embeddings = embed(sentences)

# Each query's 50 best hits are a set. A larger factor on the scores favours relevance over variety.
scores, hits = (embed(QUERIES) @ embeddings.T).topk(50)
picks = select_batched(embeddings[hits], 5, weights=(3 * scores).exp())
best, diverse = hits[:, :5], hits.gather(1, picks)

for query, plain, varied in zip(QUERIES, best, diverse, strict=True):
    print(f"\n{query}\n  {'the best five':<60}  five diverse ones")
    for left, right in zip(plain, varied, strict=True):
        print(f"  {sentences[left]:<60.60}  {sentences[right]:.60}")

before, after = likeness(embeddings[best]), likeness(embeddings[diverse])
print(f"\nrelevance went from {scores[:, :5].mean():.2f} to {scores.gather(1, picks).mean():.2f}")
print(
    f"likeness among the results went from {before:.2f} to {after:.2f}, down {before - after:.2f}"
)
