import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { withNotFinite } from "../../src/cli/output/not-finite.js";
import { recordFrom } from "../../src/types/schema.js";
import { CLICKHOUSE_URL } from "../support/clickhouse.js";
import { project } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { record } from "../support/schemas.js";

const SCHEMA = record({
  ratio: "double",
  small: ["null", "float"],
  word: "string",
  list: { type: "array", items: record({ word: "string", ratio: "double" }, "Item") },
  scores: { type: "map", values: { type: "array", items: "double" } },
});

test.skipIf(!CLICKHOUSE_URL)("results prints NaN and infinity as input has them, and leaves text alone", async () => {
  const row = {
    ...{ ratio: "NaN", small: "-Infinity", word: "nan" },
    list: [
      { word: "inf", ratio: "Infinity" },
      { word: '":[{', ratio: "NaN" },
    ],
    scores: { nan: [1.5, "NaN"], word: ["Infinity"] },
  };
  const files = { "rows.jsonl": jsonl([row]), "row.avsc": JSON.stringify(SCHEMA) };
  const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
  const job = localProject({ source, sinks: [{ type: "clickhouse", url: CLICKHOUSE_URL }] }, files);
  await job.run();

  const { results, cli } = project(job.config, files);
  expect(await results()).toMatchObject([{ ...row, input: JSON.stringify(row) }]);
  expect((await cli("results", "--format", "csv")).stdout).toContain(',NaN,-Infinity,"nan",');
});

test.each([
  ["csv", '"a\nnan,nan\n""",nan\n-inf,"é",inf\n', '"a\nnan,nan\n""",NaN\n-Infinity,"é",Infinity\n'],
  ["jsonl", '{"word":"nan","ratio":"-nan"}\n{"ratio":"inf"}\n', '{"word":"nan","ratio":"NaN"}\n{"ratio":"Infinity"}\n'],
])("%s may arrive a byte at a time", async (format, printed, wanted) => {
  const bytes = [...Buffer.from(printed)].map((byte) => Buffer.of(byte));
  const page = Readable.from(bytes, { objectMode: false });
  expect(await text(withNotFinite(page, recordFrom(SCHEMA).fields, format))).toBe(wanted);
});
