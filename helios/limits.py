"""The limits that `docs/limits.md` lists. Each is set well above real use."""

MAX_BODY_BYTES = 64 << 20
MAX_SMALL_BODY_BYTES = 4 << 20  # any request that does not carry updates
MAX_HEAD_BYTES = 128 << 10  # a request's URL and headers
MAX_PIPELINED = 1_024  # requests that wait on one connection
MAX_RECORDS = 1_000_000  # in one request
MAX_RECORD_BYTES = 4 << 20
MAX_SEEDS = 10_000
MAX_ID_BYTES = 256
MAX_FEATURES = 256
MAX_FEATURE_BYTES = 128 << 10  # all the features of one type
MAX_QUERY_CHARACTERS = 8_192
MAX_QUERIES = 256
MAX_HOPS = 16
MAX_FANOUT = 1_000
MAX_ROW_BYTES = 4 << 20  # one vertex's sampled edges with their features
MAX_ANSWER_EDGES = 2_000_000
MAX_ANSWER_BYTES = 256 << 20
MAX_GATHERED_BYTES = 512 << 20  # the rows behind one answer, where they come from other shards or from disk
MAX_DISK_READ_BYTES = 4 << 30  # for one answer
MAX_HELD_REQUEST_BYTES = 128 << 20  # of large requests under way, other than updates
MAX_HELD_ANSWER_BYTES = 512 << 20  # of large answers on their way out
MAX_UNREAD_BYTES = 256 << 20  # written to connections whose clients have not taken it
MAX_PARTITIONS = 1_024
MAX_SHARDS = 63  # a set of shards is one 64-bit word
