"""The largest inputs that are read.

Each is far above real use. They turn a mistake, such as the wrong file, into an error message
before it exhausts the memory. docs/files.md lists them.
"""

from pyhf_mfc.errors import InputError

# The size of a text file, after gzip is undone; of an archive; and of each file that is read in it.
TEXT_BYTES = 512 * 2**20
# All that is unpacked from an archive, and from those within it. It is not held in memory at once.
ARCHIVE_BYTES = 4 * 2**30
# The files, folders and links in an archive, and in those within it.
ARCHIVE_MEMBERS = 100_000
# How often a file in an archive may be packed. A .tar.gz counts twice.
ARCHIVE_LAYERS = 8
# The depth of a JSON document. Code that walks one by recursion fails on a very deep one.
NESTING = 50
# The JSON values that the "copy" operations of one patch add. Each may double the workspace.
COPIED_VALUES = 200_000
# The bins of one histogram, or of a whole workspace.
BINS = 100_000
# The parameters of a workspace.
PARAMETERS = 20_000
# Modifiers × samples × bins: pyhf stores a value for each, whether the modifier acts there or not.
MODIFIER_CELLS = 200_000_000
# The events of an unbinned data set, and the lines of a table. Both are held in memory whole.
EVENTS = 10_000_000
# The characters of a variable, weight or cut.
EXPRESSION_LENGTH = 10_000


def check_limit(count: int, limit: int, what: str, *, where: str, remedy: str) -> None:
    """Refuse an input that has more than ``limit`` of something."""
    if count > limit:
        raise InputError(f"{where} has {count:,} {what}; the limit is {limit:,}. {remedy}")
