"""Features with a row for each of a node's tags: `id,tag`, or `id,tag,value`."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._errors import InputError
from graem_dask._ingest.features.encoding import EncodedColumn, encode_tags, is_label
from graem_dask._tables.columns import FEATURE
from graem_dask._tables.kinds import Reading
from graem_dask._tables.numbers import as_floats, present

# The share of rows that must give a node a further tag. Fewer may be corrections of earlier rows.
_MANY_MORE_TAGS = 0.2


class LongFormFeatures(NamedTuple):
    ids: pa.Array  # sorted
    encoded: dict[str, EncodedColumn]  # by column
    repeats: int  # rows that repeat an id and a tag


def encode_long_form(columns: dict[str, pa.Array], reading: Reading) -> LongFormFeatures | None:
    """Encode a table of `id,tag[,value]` rows as one vector for each node.

    Returns None if the table is not in long form. Unless the user has declared the layout, it is
    inferred from many ids having several tags. A repeated id and tag keeps its last value.
    """
    roles = [role for role in columns if role != "id"]
    is_declared = reading.layout == "long"
    if is_declared and not 1 <= len(roles) <= 2:
        raise InputError(
            f"features in long form have a tag and perhaps a value, but these have {len(roles)} "
            f"columns beside the id; choose them with {reading.flag}"
        )
    if not (is_declared or (reading.layout is None and 1 <= len(roles) <= 2)):
        return None
    if any(pa.types.is_nested(columns[role].type) for role in roles) or not len(columns["id"]):
        return None
    name, tags = roles[0].removeprefix(FEATURE), present(columns[roles[0]])
    rows = pa.table({"id": columns["id"], "tag": tags, "row": np.arange(len(tags))})
    last = rows.group_by(["id", "tag"], use_threads=False).aggregate([("row", "max")])
    last = last.sort_by([("id", "ascending"), ("tag", "ascending")]).combine_chunks()
    nodes = pc.dictionary_encode(last["id"].chunk(0))
    values, is_text = np.ones(len(tags)), np.zeros(1, bool)
    if len(roles) == 2:
        values, is_text = as_floats(columns[roles[1]], reading.settings.decimal)
    has_more = len(last) - len(nodes.dictionary) >= _MANY_MORE_TAGS * len(tags)
    if not (is_declared or (has_more and is_label(name, tags) and not is_text.any())):
        return None
    triples = nodes.indices.to_numpy(), last["tag"].chunk(0), values[last["row_max"].to_numpy()]
    encoded = encode_tags(*triples, len(nodes.dictionary), has_values=len(roles) == 2)
    return LongFormFeatures(nodes.dictionary, {name: encoded}, len(tags) - len(last))
