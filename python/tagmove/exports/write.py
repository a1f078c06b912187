"""Write a model's program and data for use from other languages."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from tagmove.engines.interface import read_program, with_optional_data
from tagmove.inference.definition import Target
from tagmove.paths import replacing
from tagmove.results.flags import data_kind
from tagmove.results.outcomes import storable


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


def export_plain(target: Target, folder: Path) -> None:
    definition = target.definition
    plain = definition.plain()
    outcomes = definition.outcomes
    data = {name: np.asarray(value).tolist() for name, value in {**plain.data, "overdispersion": 1}.items()}
    labels = {
        "model": definition.description,
        "program": definition.program,
        "plain": True,
        "data": data_kind(definition.simulated),
        **plain.positions,
        "left_out": target.left_out_records,
        "variables": {name: variable.labels() for name, variable in plain.variables.items() if not variable.is_empty},
        "observations": {"fields": list(plain.observations), "sha256": observations_hash(data, plain.observations)},
        "outcomes": {
            "unit": outcomes.unit,
            "design": outcomes.design,
            "table": {name: storable(column).tolist() for name, column in outcomes.table.items()},
            "fingerprint": outcomes.fingerprint,
            "entry": plain.entry.tolist(),
        },
    }
    texts = {
        f"{definition.program}.stan": with_optional_data(read_program(f"plain/{definition.program}"), data),
        "data.json": _field_by_field(data),
        "labels.json": _field_by_field(labels),
    }
    write_all(folder, texts)


def observations_hash(data: Mapping[str, object], fields: Sequence[str]) -> str:
    """Changes when any of these fields of a parsed ``data.json`` is edited or removed."""
    return hashlib.sha256(json.dumps({name: data.get(name) for name in fields}).encode()).hexdigest()


def _field_by_field(fields: Mapping[str, object]) -> str:
    """JSON with a line for each field, so that one is easy to find and edit."""
    lines = [f' "{name}": {json.dumps(value, ensure_ascii=False, default=str)}' for name, value in fields.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write_all(folder: Path, texts: Mapping[str, str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        with replacing(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
