"""What one server takes, and the refusal of anything else."""

MAX_BODY_BYTES = 64 * 2**20
MAX_BYTES_IN_FLIGHT = 512 * 2**20
MAX_CELLS = 2**25  # in a request's rows, or in a response's probabilities
MAX_COLUMNS = 2048
MAX_CLASSES = 10_000
MAX_SHARDS = 10_000
MAX_SHARD_BYTES = 2**30  # of all the sites together
MAX_MODEL_CELLS = 2**27  # in the merged factors, before any folding
MAX_NAME_LENGTH = 1000  # of a feature, class or category
MAX_KEY_LENGTH = 255
KEYS_KEPT = 10_000_000


class RefusalError(Exception):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise RefusalError(413, f"{count:,} {what} is past this server's limit of {limit:,}")
