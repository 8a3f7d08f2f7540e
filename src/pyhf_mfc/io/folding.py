"""Notices that hold for several things, and are given once for all of them."""

from pyhf_mfc.io.messages import listing


class FoldedNotices:
    """Gathers notices, and makes one of those that differ only in what they are about."""

    def __init__(self) -> None:
        self._subjects: dict[tuple[str, str], list[object]] = {}

    def add(self, before: str, subject: object, after: str) -> None:
        """Note a sentence in three parts. The subjects of equal sentences are listed together."""
        self._subjects.setdefault((before, after), []).append(subject)

    def sentences(self) -> list[str]:
        """The notices, in the order in which each was first added."""
        return [
            f"{before} {listing(subjects)}{after}"
            for (before, after), subjects in self._subjects.items()
        ]
