"""The largest inputs that are read. Each is far above real use; docs/files.md lists them."""

from pyhf_mfc.errors import InputError

TEXT_BYTES = 512 * 2**20
NESTING = 50
BINS = 100_000
PARAMETERS = 20_000
# pyhf stores a value for every modifier in every sample and bin, whether it acts there or not.
MODIFIER_CELLS = 200_000_000
EVENTS = 10_000_000
EXPRESSION_LENGTH = 10_000


def check_limit(count: int, limit: int, what: str, *, where: str, remedy: str) -> None:
    """Refuse an input that has more than ``limit`` of something."""
    if count > limit:
        raise InputError(f"{where} has {count:,} {what}; the limit is {limit:,}. {remedy}")
