"""Runs the ClickHouse engine of a chdb library: clickhouse_server.py LIBRARY local|server ARGUMENT..."""

import ctypes
import sys

# Only older builds of chdb hold the whole of clickhouse-server.
ENTRIES = {"local": "chdb_query_cmdline", "server": "_Z25mainEntryClickHouseServeriPPc"}


def serve(library: str, program: str, arguments: list[str]) -> None:
    argv = [text.encode() for text in ["clickhouse", *arguments]]
    ctypes.CDLL(library)[ENTRIES[program]](len(argv), (ctypes.c_char_p * (len(argv) + 1))(*argv))


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2], sys.argv[3:])
