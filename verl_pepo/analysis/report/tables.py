"""The report's numbers as Parquet. docs/analysis.md lists the columns."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from verl_pepo.analysis.measured import Measured
from verl_pepo.analysis.statistics import AGGREGATES, BINS, aggregates, shift_by_percentile
from verl_pepo.analysis.words import Word

FORMAT_VERSION = 1
VERSION_KEY, SETTINGS_KEY = "verl_pepo_analysis_version", "verl_pepo_analysis_settings"
_RESPONSE = {"id": pa.string(), "sample": pa.int32()}
_VISUAL = {"source": pa.string()} | dict.fromkeys(("number", "first_frame", "frames"), pa.int32())
_SCHEMAS = {
    "tokens": _RESPONSE
    | {"position": pa.int32(), "token_id": pa.int32(), "text": pa.string()}
    | dict.fromkeys(("similarity", "entropy", "weight", "shift"), pa.float32())
    | {"written": pa.bool_(), "vs_by_visual": pa.list_(pa.float32()), "closest": pa.int32()},
    "replies": _RESPONSE
    | {"correct": pa.bool_(), "has_picture": pa.bool_(), "tokens": pa.int32()}
    | dict.fromkeys(AGGREGATES, pa.float32())
    | {"vs_by_layer": pa.list_(pa.float32()), "tool_tokens": pa.int32(), "visuals": pa.list_(pa.struct(_VISUAL))},
    "shift": {"ranked_by": pa.string(), "percentile": pa.int32(), "tokens": pa.int64(), "shift": pa.float32()},
    "words": {"text": pa.string(), "occurrences": pa.int64(), "similarity": pa.float32(), "entropy": pa.float32()},
}


def write_tables(
    out: Path,
    responses: Sequence[Measured],
    counted: Sequence[Measured],
    words: Sequence[Word],
    settings: Mapping[str, Any],
) -> None:
    metadata = {VERSION_KEY: str(FORMAT_VERSION), SETTINGS_KEY: json.dumps(settings)}
    schemas = {name: pa.schema(columns, metadata) for name, columns in _SCHEMAS.items()}
    rows = {
        "replies": map(_response_row, responses),
        "shift": _shift_rows(counted),
        "words": (word._asdict() for word in words),
    }
    tables = {name: pa.Table.from_pylist(list(part), schemas[name]) for name, part in rows.items()}
    tables["tokens"] = pa.concat_tables(pa.table(_token_columns(response), schemas["tokens"]) for response in responses)
    for name, table in tables.items():
        pq.write_table(table, out / f"{name}.parquet")


def _token_columns(response: Measured) -> dict[str, Any]:
    length, signals, unseen = len(response.token_ids), response.signals, ~response.sighted
    texts = {piece.start: piece.text for piece in response.pieces}
    before = ~np.isnan(signals.by_visual) & response.sighted[:, None]
    offsets = pa.array(np.append(0, before.sum(1).cumsum()), pa.int32())
    closest = np.where(before, signals.by_visual, -np.inf).argmax(1) if signals.visuals else np.zeros(length, int)
    return {
        "id": [response.id] * length,
        "sample": [response.sample] * length,
        "position": range(length),
        "token_id": response.token_ids,
        "text": [texts.get(position, "") for position in range(length)],
        "similarity": pa.array(signals.similarity, mask=unseen),
        "entropy": pa.array(signals.entropy, mask=~response.written),
        "weight": pa.array(signals.weight, mask=~response.written),
        "shift": pa.array(signals.shift, mask=unseen),
        "written": response.written,
        "vs_by_visual": pa.ListArray.from_arrays(offsets, signals.by_visual[before], mask=pa.array(unseen)),
        "closest": pa.array(closest, mask=unseen),
    }


def _response_row(response: Measured) -> dict[str, Any]:
    row: dict[str, Any] = {
        "id": response.id,
        "sample": response.sample,
        "correct": response.correct,
        "tokens": response.written.sum(),
        "tool_tokens": (~response.written).sum(),
        "has_picture": response.sighted.any(),
        "visuals": [visual._asdict() for visual in response.signals.visuals],
    }
    if row["has_picture"]:
        row |= aggregates(response.signals.similarity[response.sighted]) | {"vs_by_layer": response.signals.by_layer}
    return row


def _shift_rows(with_image: Sequence[Measured]) -> Iterable[dict[str, Any]]:
    for signal in ("similarity", "entropy"):
        means, counts = shift_by_percentile(with_image, signal)
        for percentile, mean, count in zip(range(0, 100, 100 // BINS), means, counts, strict=True):
            yield {"ranked_by": signal, "percentile": percentile, "tokens": count, "shift": mean if count else None}
