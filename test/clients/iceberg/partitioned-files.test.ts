import fc from "fast-check";
import { parquetMetadata } from "hyparquet";
import { expect, test } from "vitest";
import { DataFile } from "../../../src/clients/iceberg/data-file.js";
import { DeletedRows } from "../../../src/clients/iceberg/deleted-rows.js";
import { KeyFilter } from "../../../src/clients/iceberg/files/key-filter.js";
import { readValues } from "../../../src/clients/iceberg/files/read-columns.js";
import { findLosers } from "../../../src/clients/iceberg/merge.js";
import { rewriteFiles } from "../../../src/clients/iceberg/partitions/rewrite.js";
import { Spill } from "../../../src/clients/iceberg/partitions/spill.js";
import { recordFromIceberg } from "../../../src/clients/iceberg/types.js";
import { Warehouse } from "../../../src/clients/iceberg/warehouse.js";
import { tempDir } from "../../support/project.js";
import { range } from "../../support/wait.js";

const SEED = { seed: 19, numRuns: 40 };
const LIST = { type: "list", "element-id": 9, "element-required": false, element: "int" };

/** A table in a folder, with columns of these types, partitioned by a transform of the first. */
function tableOf(types, transform = undefined) {
  const fields = types.map((type, at) => ({ id: at + 1, name: `c${at}`, required: false, type }));
  const spec = { "spec-id": 0, fields: transform ? [{ "source-id": 1, "field-id": 1000, name: "p", transform }] : [] };
  const table = {
    location: tempDir(),
    schemas: [{ "schema-id": 0, fields }],
    "current-schema-id": 0,
    "partition-specs": [spec],
    "default-spec-id": 0,
  };
  const [warehouse, schema] = [new Warehouse({}), recordFromIceberg(fields, "t")];
  async function build(...pages) {
    const output = new DataFile(schema, table);
    for (const rows of pages) await output.add(fields.map((_, at) => rows.map((row) => row[at])));
    return output.finish();
  }
  async function write(rows) {
    const { file, content } = await build(rows);
    await warehouse.put(file.file_path, content);
    return file;
  }
  async function read({ file_path }) {
    const rows = [];
    await warehouse.readParquet(file_path, async (file) => {
      for await (const columns of readValues(file, schema.fields))
        rows.push(...columns[0].map((_, row) => columns.map((values) => values[row])));
    });
    return rows;
  }
  return { table, warehouse, schema, build, write, read };
}

const TEXT = fc.string({
  unit: fc.constantFrom("a", "b", "\ud7ff", "\uffff", "𝄞", "\u{10ffff}"),
  maxLength: 20,
  size: "max",
});
const KEYS = {
  string: TEXT,
  binary: fc
    .array(fc.constantFrom(0, 127, 128, 255), { maxLength: 20, size: "max" })
    .map((bytes) => Buffer.from(bytes)),
  uuid: fc.uuid(),
  long: fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
  "decimal(30, 2)": fc.bigInt({ min: -(10n ** 29n), max: 10n ** 29n }),
  date: fc.integer({ min: -1000, max: 1000 }),
};

test.each(Object.keys(KEYS))("a merge by a %s never skips a file that has one of its keys", async (type) => {
  const some = fc.array(KEYS[type], { minLength: 1, maxLength: 4 });
  for (const { table, schema, build } of [tableOf([type]), tableOf([type, LIST])]) {
    const property = fc.asyncProperty(some, some, some, async (first, second, others) => {
      const { file } = await build(...[first, second].map((keys) => keys.map((key) => [key, null])));
      for (const key of [...first, ...second]) {
        const filter = new KeyFilter(table, schema.fields.slice(0, 1));
        filter.add([[...others, key]]);
        expect(filter.mayMatch(file)).toBe(true);
      }
    });
    await fc.assert(property, { ...SEED, numRuns: 20 });
  }
});

test.each([
  [["12", "37"], [true, true], true],
  [["89", "f"], [true, true], true],
  [["12", "9"], [true, true], false],
  [["19", "23"], [false, true], false],
])("the UUIDs %j get bounds only where Java orders them alike", async (groups, ofGroups, ofFile) => {
  // A nested file has a row group for each batch.
  const rowsOf = (digits) => [...digits].map((digit) => [`${digit}0000000-0000-4000-8000-000000000000`, null]);
  const hasBounds = ({ content }) =>
    parquetMetadata(new Uint8Array(content).buffer).row_groups.map(
      ({ columns }) => !!columns[0].meta_data.statistics.min_value,
    );
  const nested = await tableOf(["uuid", LIST]).build(...groups.map(rowsOf));
  const flat = await tableOf(["uuid"]).build(...groups.map(rowsOf));
  expect([hasBounds(nested), hasBounds(flat)]).toEqual([ofGroups, [ofFile]]);
  for (const { file } of [nested, flat]) expect(file.lower_bounds).toHaveLength(Number(ofFile));
});

test("a merge does not trust the UUID bounds of another writer's file with several row groups", async () => {
  const { table, schema, build } = tableOf(["uuid"]);
  const [low, high] = ["1", "9"].map((digit) => `${digit}0000000-0000-4000-8000-000000000000`);
  const { file } = await build([[low]]);
  const filter = new KeyFilter(table, schema.fields);
  filter.add([[high]]);
  const theirs = { ...file, file_path: file.file_path.replace("data/", "data/00000-0-") };
  const variants = [file, theirs].flatMap((one) => [one, { ...one, split_offsets: [4, 900] }]);
  expect(variants.map((one) => filter.mayMatch(one))).toEqual([false, false, false, true]);
});

test.each([
  ["flat", "string", (n) => "x".repeat(n % 100)],
  ["nested", LIST, (n) => [n, null]],
])("%s rows move into one file for each partition and round, in their order", async (_, type, valueAt) => {
  const { write, read, ...place } = tableOf(["int", type], "truncate[10]");
  const rows = range(600).map((n) => [n % 7 === 0 ? null : ((n * 37) % 40) - 20, n % 5 === 0 ? null : valueAt(n)]);
  const inputs = [];
  for (const start of [0, 200, 400]) inputs.push(new DeletedRows(await write(rows.slice(start, start + 200))));
  for (const input of inputs) input.add(3);
  const live = rows.filter((_, at) => at % 200 !== 3);

  for (const [roundBytes, count] of [
    [undefined, 5],
    [1, 15],
  ]) {
    const files = await rewriteFiles({ ...place, roundBytes }, inputs);
    expect(files).toHaveLength(count);
    for (const value of [null, -20, -10, 0, 10]) {
      const own = await Promise.all(files.filter(({ partition }) => partition[0] === value).map(read));
      expect(own.flat()).toEqual(live.filter(([n]) => (n === null ? n : Math.floor(n / 10) * 10) === value));
    }
  }
});

test("a merge keeps one row for each key, however its files fall into groups", async () => {
  const { write, table, warehouse, schema } = tableOf(["int"]);
  const keys = fc.array(fc.nat(12), { minLength: 1, maxLength: 6 });
  const files = fc.array(keys, { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(
    fc.uniqueArray(fc.nat(12), { minLength: 1 }),
    files,
    fc.constantFrom("first", "last"),
    fc.constantFrom(1, 8, 100),
    async (old, added, winner, groupRows) => {
      const all = [old, ...added];
      const written = await Promise.all(all.map((own) => write(own.map((key) => [key]))));
      const options = { warehouse, table, name: "t", key: schema.fields, winner, groupRows };
      const losers = Object.values(await findLosers(written.slice(0, 1), written.slice(1), options)).flat();
      const isLive = written.flatMap((file, at) =>
        all[at].map((_, row) => !losers.find((one) => one.file === file)?.has(row)),
      );
      const flat = all.flat();
      expect(isLive).toEqual(flat.map((key, at) => at === flat[winner === "first" ? "indexOf" : "lastIndexOf"](key)));
    },
  );
  await fc.assert(property, SEED);
});

test("a spill gives back what has gone to its file, and what is still in memory", () => {
  const spill = new Spill();
  for (const round of [1, 2]) {
    const parts = [5 << 20, 5 << 20, 9 << 20, 10, 0, 7].map((length, at) => Buffer.alloc(length, at + 10 * round));
    const starts = parts.map((part) => spill.append(part));
    expect(parts.map((part, at) => spill.read(starts[at], part.length).equals(part))).not.toContain(false);
    spill.clear();
  }
  spill.close();
});
