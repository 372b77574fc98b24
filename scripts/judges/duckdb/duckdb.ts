import { deepStrictEqual } from "node:assert";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { inFolder, rowcall, timed, withServers } from "../../../bench/harness.js";
import { icebergRestServer } from "../../services/iceberg-rest/server.js";
import { pythonBin } from "../../services/python.js";

const PARTITIONS = { plain: undefined, parted: ["bucket(2, id)", "note"] };
const BIG = 2 ** 40;

/** DuckDB attaches Iceberg's REST catalog, and reads tables in the middle of two loads and after each. */
export function duckdb(): Promise<string> {
  return withServers([icebergRestServer], ([catalog = ""]) => inFolder((dir) => judge(dir, catalog)));
}

async function judge(dir: string, catalog: string): Promise<string> {
  const python = join(pythonBin(join(import.meta.dirname, "requirements.txt")), "python");
  const tables = Object.keys(PARTITIONS);

  async function expectRows(rows: unknown[][], filter = "true"): Promise<void> {
    const queries = tables.map((table) => `FROM lake.shop.${table} WHERE ${filter} ORDER BY id`);
    const { stdout } = await timed(dir, python, [join(import.meta.dirname, "ask.py"), catalog, ...queries]);
    deepStrictEqual(
      JSON.parse(stdout),
      tables.map(() => rows),
    );
  }

  function prepare(types: Record<string, string>, rows: unknown[][]): void {
    const fields = Object.entries(types).map(([name, type]) => ({ name, type }));
    const lines = rows.map((row) => JSON.stringify(Object.fromEntries(fields.map(({ name }, at) => [name, row[at]]))));
    writeFileSync(join(dir, "row.avsc"), JSON.stringify({ type: "record", name: "Row", fields }));
    writeFileSync(join(dir, "rows.jsonl"), lines.join("\n"));
  }

  async function run(...flags: string[]): Promise<void> {
    for (const [name, partition_by] of Object.entries(PARTITIONS)) {
      const place = { type: "iceberg", table: `lake.shop.${name}`, catalog, path: ".", create_table: true };
      const sink = {
        ...place,
        strategy: "merge_upsert",
        key: "id",
        add_columns: true,
        partition_by,
        keep_snapshots: 1,
      };
      const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
      writeFileSync(join(dir, "p.json"), JSON.stringify({ name, source, sinks: [sink] }));
      await rowcall(dir, "run", "p.json", ...flags);
    }
  }

  const first = [1, 2, 3].map((id) => [id, "old"]);
  prepare({ id: "int", note: "string" }, first);
  await run("--limit", "2");
  await expectRows([]);
  await run();
  await expectRows(first);

  const second = [3, 4, BIG].map((id) => [id, "new", true]);
  const kept = first.map((row) => [...row, null]);
  prepare({ id: "long", note: "string", paid: "boolean" }, second);
  await run("--limit", "2");
  await expectRows(kept);
  await run();
  await expectRows([...kept.slice(0, 2), ...second]);
  await expectRows(kept.slice(1, 2), "id = 2");
  return "sees no staged row in a first or a second load, and reads a merge with a new and a widened column";
}
