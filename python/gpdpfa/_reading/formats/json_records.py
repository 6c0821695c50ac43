"""JSON and JSON Lines as frames. A nested field's name has its parents', as in "user.city"."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from gpdpfa._reading.limits import NoRowsError

RECORDS_PER_CHUNK = 50_000
Record = tuple[int, dict[str, Any]]


def _is_remark(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(("```", "//", "#"))


def is_json(head: Sequence[str]) -> bool:
    text = "".join(line for line in head if not _is_remark(line))[:200].lstrip()
    return text[:1] in ("{", "[") and text[1:].lstrip()[:1] in ('"', "{", "[", "]")


def _printed(values: list[Any]) -> str:
    """With no escapes, whose letters would join the words beside them."""
    spaced = [" ".join(one.split()) if isinstance(one, str) else one for one in values]
    return json.dumps(spaced, ensure_ascii=False)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    result: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            result |= _flat(value, f"{prefix}{name}.")
        else:
            result[prefix + name] = _printed(value) if isinstance(value, list) else value
    return result


def _parsed(text: str, first_line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {first_line + error.lineno - 1} is not valid JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise ValueError(f"line {first_line} is JSON that is nested too deeply") from None


def _of_document(document: Any) -> list[Any]:
    """A list of records, alone or in a wrapper, or one of pandas' layouts."""
    if isinstance(document, list):
        if document and all(isinstance(row, list) for row in document):
            return [dict(zip(map(str, document[0]), row, strict=False)) for row in document[1:]]
        return document
    if {"columns", "data"} <= document.keys():
        rows = [
            dict(zip(map(str, document["columns"]), row, strict=False)) for row in document["data"]
        ]
        index = document.get("index")
        return [{"index": i} | row for i, row in zip(index, rows, strict=False)] if index else rows
    lists = [v for v in document.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
    if lists:
        return max(lists, key=len)
    if not all(isinstance(value, dict | list) for value in document.values()):
        return [document]
    frame = pd.DataFrame(document, dtype=object)
    if all(name[:1].isdigit() for name in document):  # The outer keys are the rows'.
        frame = frame.T
    return list(frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex)).to_dict("records"))


def _records(lines: Iterator[str]) -> Iterator[Record]:
    numbered = ((number, line) for number, line in enumerate(lines, 1) if not _is_remark(line))
    head = list(islice(numbered, 2))
    first = head[0][1].strip()
    rows: Iterable[tuple[int, Any]]
    if (
        len(head) == 2
        and first.startswith("{")
        and first.endswith("}")
        and head[1][1].lstrip()[0] == "{"
    ):
        rows = ((number, _parsed(line, number)) for number, line in chain(head, numbered))
    else:
        text = "".join(line for _, line in chain(head, numbered))
        rows = enumerate(_of_document(_parsed(text, head[0][0])), 1)
    for number, record in rows:
        if not isinstance(record, dict):
            raise ValueError(f"record {number} is not a JSON object with named fields")
        yield number, _flat(record)


def json_table(
    lines: Iterator[str], *, all_fields: bool
) -> tuple[list[str], Iterator[pd.DataFrame]]:
    """The names, and chunks. Without `all_fields`, the first chunk gives the names."""
    records = _records(lines)
    head = list(islice(records, None if all_fields else RECORDS_PER_CHUNK))
    names = list(dict.fromkeys(name for _, record in head for name in record))
    if not names:
        raise NoRowsError

    def chunks() -> Iterator[pd.DataFrame]:
        rest = chain(head, records)
        while part := list(islice(rest, RECORDS_PER_CHUNK)):
            rows = [[record.get(name) for name in names] for _, record in part]
            yield pd.DataFrame(rows, [number for number, _ in part], dtype=object)

    return names, chunks()
