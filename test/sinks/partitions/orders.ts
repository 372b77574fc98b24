import { readdirSync } from "node:fs";
import { jsonl, localProject } from "../../support/run.js";
import { logical, record } from "../../support/schemas.js";

const SCHEMA = record({ id: "long", note: ["null", "string"], at: ["null", logical("long", "timestamp-micros")] });
const SOURCE = { type: "file", path: "rows.jsonl", schema: "row.avsc" };

/** "1a2" is the row with the id 1 and the note "a", on 2 January. With no day, its time is null. */
export function ordersOf(text) {
  return text.split(" ").map(([id, note, day]) => ({ id: +id, note, at: day ? `2025-01-0${day}T12:00:00Z` : null }));
}

export function textOf(rows) {
  return rows
    .map(({ id, note, at }) => `${id}${note}${at?.[9] ?? ""}`)
    .sort()
    .join(" ");
}

export function withStrategy(sink, strategy) {
  return { ...sink, strategy, key: strategy.startsWith("merge") ? "id" : undefined };
}

/** A pipeline that copies a file to the sink. `load` takes rows or their text, and changes to the sink. */
export function ordersProject(sink, schema = SCHEMA) {
  const pipeline = localProject({ source: SOURCE, sinks: [sink] }, { "row.avsc": JSON.stringify(schema) });
  const load = (rows, changes = {}) => {
    pipeline.write("rows.jsonl", jsonl(typeof rows === "string" ? ordersOf(rows) : rows));
    return pipeline.run({ sinks: [{ ...sink, ...changes }] });
  };
  return { ...pipeline, load };
}

export function parquetFilesIn(dir) {
  return readdirSync(dir, { recursive: true })
    .filter((name) => name.endsWith(".parquet"))
    .sort();
}

/** The folders of the files below the data folder. */
export function foldersOf(files) {
  return files.map(({ path }) => /\/data\/(.*?)\/?[^/]*$/.exec(path)[1]);
}
