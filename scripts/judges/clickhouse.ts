import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { cached } from "../services/cache.js";
import { runOrThrow } from "../services/server.js";

/** The release of chdb on PyPI that holds clickhouse-server 24.8. */
const CHDB = "3.3.0";
const TESTS = [
  "sinks/clickhouse",
  "sinks/native.",
  "sinks/parquet-copy",
  "guarantees/read-back",
  "report/",
  "cli/reset",
].map((path) => `test/${path}`);

/** Runs the tests that use a ClickHouse server on the least version that rowcall supports. */
export async function clickhouse(): Promise<string> {
  const dir = cached(`chdb-${CHDB}`, (into) =>
    runOrThrow("python3", ["-m", "pip", "install", "--quiet", "--no-deps", "--target", into, `chdb==${CHDB}`]),
  );
  const library = readdirSync(join(dir, "chdb")).find((name) => /^_chdb.*\.so$/.test(name)) ?? "";
  const env = { ...process.env, CLICKHOUSE_URL: "", CLICKHOUSE_SERVER_LIBRARY: join(dir, "chdb", library) };
  if (spawnSync("npx", ["vitest", "run", ...TESTS], { env, stdio: "inherit" }).status !== 0)
    throw new Error("tests fail on ClickHouse 24.8");
  return "the tests pass on ClickHouse 24.8";
}
