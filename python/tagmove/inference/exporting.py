"""Write a model's program and data for use from other languages."""

import json
from collections.abc import Mapping
from pathlib import Path

from tagmove.inference.target import Target
from tagmove.paths import replacing
from tagmove.results.marks import data_kind


def export(target: Target, folder: Path) -> None:
    definition, problem = target.definition, target.problem
    labels = {
        "model": definition.description,
        "data": data_kind(definition.simulated),
        "parameters": dict(problem.parameters),
        **definition.data_labels(),
        "left_out": target.left_out_records,
    }
    texts = {
        f"{definition.program}.stan": problem.source,
        "data.json": problem.data_json(),
        "labels.json": json.dumps(labels, indent=1, ensure_ascii=False, default=str),
    }
    write_all(folder, texts)


def write_all(folder: Path, texts: Mapping[str, str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        with replacing(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
