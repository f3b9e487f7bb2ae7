"""A job's `[recommend]` section: top-k lists that are written into each version, and their
churn.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.runner import Runner
from graem_dask._ids.arrays import first_non_integer, node_keys
from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import Keys
from graem_dask._kernels.keys import pair_key
from graem_dask._progress import Reporter
from graem_dask._refit.job_file import RecommendSettings
from graem_dask._serve.folding.newcomers import with_new_nodes
from graem_dask._serve.labels import LabellingSink, Labels, read_labels
from graem_dask._serve.lists.recommend import ID_COLUMNS, recommend
from graem_dask._serve.lists.request import Request
from graem_dask._serve.lists.similar import Similarity, similar
from graem_dask._serve.output import Sink, TableOutput
from graem_dask._settings.data import ReadSettings
from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import Array, Checksums, streamed_checksum, write_array
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import reading_input
from graem_dask._store.manifest import digest
from graem_dask._store.model import LISTS, SIMILAR, StoredModel
from graem_dask._summary import Summary
from graem_dask._tables.kinds import KIND_FOR, Reading
from graem_dask._tables.sources import Source, list_files

_SAMPLE = "list_sample"  # (rows, 2): the keys of a user and an item
_SAMPLED_USERS = 2000


@dataclass(frozen=True)
class Lists:
    """A job's request for top-k recommendation lists, which are stored with each new version."""

    settings: RecommendSettings
    read: ReadSettings
    request: Request
    labels: dict[Side, Labels]
    digests: dict[str, str]  # of the options, and of their files' contents

    @staticmethod
    def open(
        settings: RecommendSettings,
        objective: ObjectiveName,
        data: ReadSettings,
        reporter: Reporter,
    ) -> "Lists":
        """Read the files that `[recommend]` names, and hash them and its options to detect
        changes.
        """
        # Hashed before they are read, so that a file replaced meanwhile looks new to the next run.
        with reading_input():
            contents = {
                name: [*map(streamed_checksum, list_files(Source.of(paths)).files)]
                for name, paths in settings.files.items()
            }
        read = data.for_side_tables()
        reading = Reading.main(
            KIND_FOR[objective], read.model_copy(update={"event_weight": data.event_weight})
        )
        reading = replace(reading, fitted_kinds=data.event_column, needs_kinds=False)
        request = Request.read(settings.k, settings, reading, reporter)
        labels = read_labels(settings.labels, "item", read, reporter)
        options = settings.model_dump(exclude={*contents}, exclude_defaults=True), [*contents]
        digests = {"options": digest(options), "files": digest(contents)}
        return Lists(settings, read, request, labels, digests)

    def check_against(self, dataset: Dataset) -> None:
        """Fail before the fit if `allow` or `groups` names no item in `dataset`. This is skipped
        if the job folds in new nodes, which they might name.
        """
        if not self.settings.has_newcomers:
            items = IdIndex(dataset.ids("item"))
            examples = items.take(range(min(3, dataset.nodes("item"))))
            self.request.rules.rows(items, examples, Reporter())

    def write(
        self, runner: Runner, model: StoredModel, reporter: Reporter
    ) -> tuple[Summary, Checksums]:
        """Write the top-k lists into `model`'s folder, with a sample for measuring churn. Return
        the fields to add to its summary, such as catalogue coverage, and the new files' checksums.
        """
        root, served = model.group.root, with_new_nodes(model, self.settings, self.read, reporter)
        output = TableOutput(root / LISTS, version=model.version, is_durable=True)
        labelled = LabellingSink(output, ID_COLUMNS, self.labels, reporter)
        statistics = _StatisticsSink(labelled)
        counts = recommend(runner, served, self.request, statistics, reporter)
        coverage = len(statistics.items) / served.summary["items"]
        facts = counts | {"coverage": coverage, "change": None, "digests": self.digests}
        facts["text_ids"] = statistics.text_ids
        checksums = write_array(root, _SAMPLE, statistics.sample)
        checksums[LISTS] = streamed_checksum(output.file)
        added: Summary = {"recommendations": str(output.file), "lists": facts}
        if k := self.settings.similar_items:
            output = replace(output, file=root / SIMILAR)
            titles: dict[Side, Labels] = {s: of for s, of in self.labels.items() if s == "item"}
            sink = LabellingSink(output, {"source": "item", "target": "item"}, titles, reporter)
            asked = Similarity("item", k, rules=self.request.rules)
            found = similar(runner, served, asked, sink, reporter)
            added["similar_items"] = found | {"file": str(output.file)}
            checksums[SIMILAR] = streamed_checksum(output.file)
        return added, checksums


def change_between(before: StoredModel, now: StoredModel) -> float | None:
    """Return the churn between two versions' lists: the share of recommended (user, item) pairs
    that are new, over sampled users with a list in both. None if there are no such users.
    """
    if not (before.summary.get("lists") and now.summary["lists"]):
        return None
    old, new = (model.group.array(_SAMPLE).read() for model in (before, now))
    if not len(new := new[np.isin(new[:, 0], old[:, 0])]):
        return None
    return float(1 - np.isin(pair_key(*new.T), pair_key(*old.T)).mean())


class _StatisticsSink:
    """Passes recommendation lists on to `sink`, and records the distinct items, the columns of text
    ids, and the lists of a sample of users. The sample is those with the lowest id hashes, so it is
    stable between versions.
    """

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self.items: Keys = np.zeros(0, np.uint64)
        self.text_ids: dict[Side, str | None] = {}  # for a column of text, one that is no integer
        self.sample: Array = np.zeros((0, 2), np.uint64)

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None:
        self._sink.write(schema, self._recording(batches))

    def _recording(self, batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Yield each non-empty batch unchanged, after adding it to `items`, `text_ids` and
        `sample`.
        """
        for batch in filter(len, batches):
            ends = [pc.dictionary_encode(batch[name].combine_chunks()) for name in SIDES]
            for side, end in zip(SIDES, ends, strict=True):
                if end.dictionary.type != pa.int64() and not self.text_ids.get(side):
                    self.text_ids[side] = first_non_integer(end.dictionary)
            users, items = (node_keys(end.dictionary) for end in ends)
            self.items = np.union1d(self.items, items)
            pairs = np.column_stack([users[ends[0].indices], items[ends[1].indices]])
            largest_key = np.union1d(self.sample[:, 0], users)[:_SAMPLED_USERS][-1]
            candidates = self.sample, pairs
            self.sample = np.vstack([rows[rows[:, 0] <= largest_key] for rows in candidates])
            yield batch
