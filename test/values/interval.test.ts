import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { parquetWriteBuffer } from "hyparquet-writer";
import { expect, test } from "vitest";
import { localProject } from "../support/run.js";

test("a Parquet file with an interval, annotated as DuckDB does it, is refused with the column's name", async () => {
  const wait = { name: "wait", type: "FIXED_LEN_BYTE_ARRAY", type_length: 12, converted_type: "INTERVAL" };
  const file = parquetWriteBuffer({
    schema: [
      { name: "root", num_children: 1 },
      { ...wait, repetition_type: "OPTIONAL" },
    ],
    columnData: [{ name: "wait", data: [null] }],
  });
  const job = localProject({ source: { type: "file", path: "in.parquet" }, sinks: [{ type: "s3", path: "out" }] });
  writeFileSync(join(job.dir, "in.parquet"), Buffer.from(file));
  await expect(job.run()).rejects.toThrow(/in.parquet.*the column "wait" is an interval.*Cast it/);
});
