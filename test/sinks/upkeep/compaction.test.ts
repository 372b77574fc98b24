import { describe, expect, test } from "vitest";
import { DATA, EQUALITY_DELETES, POSITION_DELETES } from "../../../src/clients/iceberg/manifests.js";
import { planCompaction } from "../../../src/clients/iceberg/upkeep/compaction-plan.js";
import { useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { logical, record } from "../../support/schemas.js";
import { range } from "../../support/wait.js";
import { FIELDS, lakeWith, NO_UPKEEP, openWriter, rowOf, rowsIn } from "./lake.js";

const judge = useJudge();

describe("a compaction's plan", () => {
  const entry = (sequence_number, record_count, more = {}) => ({
    sequence_number,
    data_file: {
      content: DATA,
      file_path: `${sequence_number}`,
      spec_id: 0,
      partition: [],
      record_count,
      file_size_in_bytes: 1000,
      ...more,
    },
  });
  const commits = (count, rows, more = () => ({})) => range(count, 1).map((at) => entry(at, rows, more(at)));
  const deletes = (rows) => entry(2, rows, { content: POSITION_DELETES, referenced_data_file: "1" });

  test.each([
    ["takes ten small files of ten commits", commits(10, 5), [10]],
    ["leaves nine", commits(9, 5), []],
    ["leaves a larger file out", [...commits(10, 5), entry(11, 500)], [10]],
    ["leaves files with many rows", commits(10, 100_000), []],
    ["leaves files with many bytes", commits(10, 5, () => ({ file_size_in_bytes: 4 << 20 })), []],
    ["keeps partitions apart", commits(21, 5, (at) => ({ partition: [at % 2] })), [11, 10]],
    ["leaves the files of one load", range(99).map(() => entry(1, 5)), []],
    ["takes a crowd of tiny files from one load", range(100).map(() => entry(1, 5)), [100]],
    ["takes at most a million rows", commits(30, 90_000), [11]],
    ["takes a large file that has lost half its rows", [entry(1, 400_000), deletes(200_000)], [1]],
    ["leaves one that has lost fewer", [entry(1, 400_000), deletes(199_999)], []],
    [
      "leaves the files that equality deletes apply to",
      [...commits(15, 5), entry(5, 1, { content: EQUALITY_DELETES })],
      [11],
    ],
  ])("%s", (_, entries, sizes) => {
    expect(planCompaction(entries, () => true).map(({ length }) => length)).toEqual(sizes);
  });
});

describe.skipIf(NO_PYTHON)("compaction", () => {
  async function expectSameRows(sink, options = {}) {
    const before = await rowsIn(judge, sink);
    const writer = await openWriter(sink, options);
    await writer.finish();
    expect([writer.warnings, (await writer.files()).length]).toEqual([[], 1]);
    expect(await rowsIn(judge, sink)).toEqual(before);
    return before;
  }

  test("keeps nested values, decimals, times and bytes", async () => {
    const fields = {
      id: "int",
      price: logical("bytes", "decimal", { precision: 20, scale: 2 }),
      at: logical("long", "timestamp-micros"),
      token: logical("string", "uuid"),
      ratio: ["null", "double"],
      tags: { type: "array", items: ["null", "string"] },
      counts: { type: "map", values: "long" },
      place: ["null", record({ city: "string", floors: { type: "array", items: "int" } }, "Place")],
    };
    const sink = lakeWith("no catalog");
    const writer = await openWriter({ ...sink, ...NO_UPKEEP }, { fields });
    await writer.commitEach(range(10), (id) => [
      {
        id,
        price: `-1234567890123456${id}.25`,
        at: `2025-01-02 03:04:05.00000${id}`,
        token: `f79c3e09-677c-4bbd-a479-3f349cb785e${id}`,
        ratio: id % 2 ? null : id / 3,
        tags: ["\ufeffé", null, ""].slice(0, id % 4),
        counts: id % 2 ? {} : { b: id, 1: 2, constructor: 3 },
        place: id % 3 ? { city: "Oslo", floors: range(id % 2) } : null,
      },
    ]);
    expect(await expectSameRows(sink, { fields })).toHaveLength(10);
  });

  test("joins files from before and after a column was added and another widened", async () => {
    const [sink, fields] = [lakeWith("no catalog"), { ...FIELDS, id: "long", added: ["null", "string"] }];
    await (await openWriter(sink)).commitEach(range(5));
    const wider = await openWriter({ ...sink, ...NO_UPKEEP, add_columns: true }, { fields, offset: 5 });
    await wider.commitEach(range(5, 2 ** 40), (id) => [{ ...rowOf(id), added: "yes" }]);
    const rows = await expectSameRows(sink, { fields });
    expect(rows.map(({ added }) => added)).toEqual([...Array(5).fill(null), ...Array(5).fill("yes")]);
  });

  test("leaves a table alone that has a column which rowcall cannot copy", async () => {
    const writer = await openWriter(lakeWith("no catalog"));
    const [schema] = (await writer.table()).schemas;
    const type = { type: "map", "key-id": 5, key: "int", "value-id": 6, value: "int", "value-required": true };
    const fields = [...schema.fields, { id: 4, name: "by_number", required: false, type }];
    await writer.alter(
      { action: "add-schema", schema: { ...schema, "schema-id": 1, fields }, "last-column-id": 6 },
      { action: "set-current-schema", "schema-id": -1 },
    );
    await writer.commitEach(range(11));
    expect(writer.warnings).toEqual([expect.stringMatching(/^rowcall does not compact 10 files .*"by_number"/)]);
    expect(await writer.files()).toHaveLength(11);
  });
});
