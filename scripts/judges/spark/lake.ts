import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { rowcall } from "../../../bench/harness.js";
import { sparkOnIceberg } from "../../../bench/spark-iceberg.js";

const logical = (type: string, logicalType: string, more = {}): object => ({ type, logicalType, ...more });
/** Each is its Avro type, its JSON, and the text that Spark gives for it. */
export const TYPES: Record<string, [unknown, string, string]> = {
  big: ["long", "9007199254740993", "9007199254740993"],
  flag: ["boolean", "true", "true"],
  price: [
    logical("bytes", "decimal", { precision: 30, scale: 2 }),
    "-1234567890123456789012.05",
    "-1234567890123456789012.05",
  ],
  day: [logical("int", "date"), '"1969-12-31"', "1969-12-31"],
  instant: [logical("long", "timestamp-micros"), '"2025-01-15T10:00:00.000001+01:00"', "2025-01-15 09:00:00.000001"],
  wall: [logical("long", "local-timestamp-millis"), '"2025-03-30T02:30:00"', "2025-03-30 02:30:00"],
  guid: [logical("string", "uuid"), '"123e4567-e89b-12d3-a456-426614174000"', "123e4567-e89b-12d3-a456-426614174000"],
  blob: ["bytes", '"aGk="', "hi"],
  tags: [{ type: "array", items: ["null", "string"] }, '["a", null]', "[a, null]"],
  scores: [{ type: "map", values: "double" }, '{"x": 1.5}', "{x -> 1.5}"],
  place: [
    { type: "record", name: "Place", fields: [{ name: "city", type: "string" }] },
    '{"city": "Tromsø"}',
    "{Tromsø}",
  ],
};

/** Each strategy's rows after the loads "1a 2a 3a" and "2b 3b 4b 3c". */
export const STRATEGIES = {
  append: "1a 2a 2b 3a 3b 3c 4b",
  insert_overwrite: "2b 3b 3c 4b",
  merge_upsert: "1a 2b 3c 4b",
  merge_insert: "1a 2a 3a 4b",
};

/** A folder of tables that rowcall and Spark share. */
export class Lake {
  constructor(private readonly dir: string) {}

  /** Runs the statements in one session of Spark. */
  async ask(...statements: string[]): Promise<string[][][]> {
    return JSON.parse((await sparkOnIceberg(this.dir, "sql", ...statements)).stdout);
  }

  /** `lines` are JSON, and `types` gives each field's Avro type. A merge is by `id`. */
  async load(table: string, strategy: string, lines: string[], types: object, more: object = {}): Promise<void> {
    const fields = Object.entries(types).map(([name, type]) => ({ name, type }));
    const key = strategy.startsWith("merge") ? "id" : undefined;
    const sink = {
      type: "iceberg",
      table: `lake.shop.${table}`,
      path: ".",
      strategy,
      key,
      create_table: true,
      ...more,
    };
    const config = { name: "p", source: { type: "file", path: "rows.jsonl", schema: "row.avsc" }, sinks: [sink] };
    writeFileSync(join(this.dir, "row.avsc"), JSON.stringify({ type: "record", name: "Row", fields }));
    writeFileSync(join(this.dir, "rows.jsonl"), lines.join("\n"));
    writeFileSync(join(this.dir, "p.json"), JSON.stringify(config));
    await rowcall(this.dir, "run", "p.json", "--strict");
  }
}

/** A query for a table's rows, as in "1a 2b". */
export function notesOf(table: string): string {
  return `SELECT array_join(sort_array(collect_list(concat(id, note))), ' ') FROM lake.shop.${table}`;
}
