"""A reference with GPUs of its own scores the finished groups while the rollout still samples the others."""

from collections.abc import Callable, Mapping, Sequence

from transfer_queue import KVBatchMeta


class EarlyReference:
    """`score` stores the reference's log-probs for a batch, whose size must be a multiple of `multiple`."""

    def __init__(self, score: Callable[[KVBatchMeta], object], multiple: int) -> None:
        self._score, self._multiple = score, multiple
        self._scored: set[str] = set()

    def begin(self, finished: Mapping[str, dict]) -> None:
        """Takes the tags, by key, of the rows in finished groups."""
        keys = sorted(finished.keys() - self._scored)
        if keys := keys[: len(keys) - len(keys) % self._multiple]:
            self._score_rows(keys, finished)
            self._scored.update(keys)

    def finish(self, batch: KVBatchMeta, waiting: Mapping[str, dict]) -> float:
        """Scores the rest of a step's rows, and returns the share that was done early.

        `waiting` has the rows that may come in a later step.
        """
        keys = sorted(batch.keys, key=lambda key: key in self._scored)
        left = sum(key not in self._scored for key in keys)
        if left:
            self._score_rows(keys[: left + -left % self._multiple], dict(zip(batch.keys, batch.tags, strict=True)))
        self._scored &= waiting.keys() - set(keys)
        return 1 - left / len(keys)

    def _score_rows(self, keys: Sequence[str], tags: Mapping[str, dict]) -> None:
        self._score(KVBatchMeta(partition_id="train", keys=list(keys), tags=[tags[key] for key in keys]))
