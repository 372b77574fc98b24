"""Runs the ClickHouse engine of libchdb as a server: clickhouse_server.py LIBRARY ARGUMENT..."""

import ctypes
import sys


def serve(library: str, arguments: list[str]) -> None:
    argv = [text.encode() for text in ["clickhouse", *arguments]]
    ctypes.CDLL(library).chdb_query_cmdline(len(argv), (ctypes.c_char_p * len(argv))(*argv))


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2:])
