"""Fine-tune a text classifier with a kernel head under Hugging Face's Trainer, save and load it.

It learns which standard module a docstring comes from. It needs the `pretrained` extra, and
downloads 90 MB.
"""

import decimal
import inspect
import logging
import os
import random
import tempfile
from typing import Any

import torch
import transformers

from torch_oasis import KernelHead
from torch_oasis.transformers import LandmarkRefreshCallback

PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"


class Classifier(transformers.BertForSequenceClassification):
    """The head is made in the constructor, so that `from_pretrained` can load it again."""

    def __init__(self, config: transformers.BertConfig) -> None:
        super().__init__(config)
        self.classifier = KernelHead(config.hidden_size, config.num_labels, num_landmarks=64)


def summaries(*owners: Any) -> list[str]:
    """The first lines of the docstrings of their public functions."""
    members = (
        member for owner in owners for member in inspect.getmembers(owner, inspect.isroutine)
    )
    documented = (each.__doc__ for name, each in members if name[0] != "_" and each.__doc__)
    return sorted({text.strip().splitlines()[0] for text in documented})[:80]


transformers.set_seed(0)
topics = [
    summaries(os),
    summaries(decimal.Decimal, decimal.Context),
    summaries(logging, logging.Logger, logging.Handler, logging.Formatter),
]
tokenizer = transformers.AutoTokenizer.from_pretrained(PRETRAINED)
rows = [
    {**tokenizer(text, truncation=True, max_length=16), "labels": label}
    for label, texts in enumerate(topics)
    for text in texts
]
random.shuffle(rows)
test, train = rows[:60], rows[60:]

model = Classifier.from_pretrained(PRETRAINED, num_labels=len(topics))
for part in (model.bert.embeddings, model.bert.encoder.layer[:-1]):
    part.requires_grad_(False)  # so that this runs in seconds on a CPU
collate = transformers.DataCollatorWithPadding(tokenizer)

with tempfile.TemporaryDirectory() as folder:
    arguments = transformers.TrainingArguments(
        folder, num_train_epochs=2, learning_rate=3e-4, save_strategy="no", report_to="none"
    )
    callbacks = [LandmarkRefreshCallback()]
    trainer = transformers.Trainer(model, arguments, collate, train, callbacks=callbacks)
    trainer.train()
    model.cpu().eval().save_pretrained(folder)
    loaded = Classifier.from_pretrained(folder)

    batch = collate(test)
    with torch.no_grad():
        logits = loaded(**batch).logits
        torch.testing.assert_close(logits, model(**batch).logits)
print(f"test accuracy {(logits.argmax(1) == batch['labels']).float().mean():.3f}")
