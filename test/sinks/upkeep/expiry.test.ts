import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { headOf } from "../../../src/clients/iceberg/metadata.js";
import { nextSnapshot } from "../../../src/clients/iceberg/snapshot.js";
import { policyOf } from "../../../src/clients/iceberg/upkeep/policy.js";
import { canonical } from "../../../src/clients/iceberg/upkeep/table-files.js";
import { writersOf } from "../../../src/clients/iceberg/upkeep/writers.js";
import { denied, FatalError } from "../../../src/core/errors.js";
import { byId, LAKES, NO_CATALOG, useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { tempDir } from "../../support/project.js";
import { range } from "../../support/wait.js";
import {
  audit,
  CATALOGS,
  changesOf,
  filesUnder,
  isVersion,
  lakeWith,
  MERGED,
  mergedRows,
  NO_UPKEEP,
  openWriter,
  rowOf,
  rowsIn,
  TIDY,
  watchChanges,
  whereIs,
} from "./lake.js";

const judge = useJudge();
const setProperties = (updates) => ({ action: "set-properties", updates });
const refTo = (name, type, snapshot, more = {}) => ({
  action: "set-snapshot-ref",
  "ref-name": name,
  type,
  "snapshot-id": snapshot["snapshot-id"],
  ...more,
});
const numbersIn = async ({ table }) =>
  (await table()).snapshots.map((snapshot) => snapshot["sequence-number"]).sort((a, b) => a - b);

/** Changes one row again and again, so that each snapshot has a data file that no other has. */
async function rewriter(options, kind = "no catalog") {
  const sink = { ...lakeWith(kind), ...MERGED, ...options };
  const writer = await openWriter(sink);
  const rewrite = (times) => writer.commitEach(range(times), (time) => [rowOf(1, `${time}`)]);
  return { ...writer, config: sink, rewrite };
}

describe.skipIf(NO_PYTHON).each(CATALOGS)("with %s", (kind) => {
  test("a partitioned table of merges keeps its rows, and only the files that its last snapshots need", async () => {
    const sink = { ...lakeWith(kind), ...MERGED, keep_snapshots: 3 };
    const writer = await openWriter(sink);
    await writer.commitEach(range(12), changesOf);

    expect(await rowsIn(judge, sink)).toEqual(mergedRows(12));
    expect(await judge("history", await whereIs(sink))).toEqual({ rows: [40, 44, 48], branches: ["main"] });
    expect((await writer.files()).length).toBeLessThan(10);
    expect(filesUnder((await writer.table()).location).filter(isVersion)).toHaveLength(11);
    expect(await audit(writer)).toEqual(TIDY);
    expect(writer.warnings).toEqual([]);
  });

  test("a tag, a branch and another engine's staged snapshot keep their files", async () => {
    const writer = await rewriter(NO_UPKEEP, kind);
    await writer.rewrite(6);
    const base = await writer.table();
    const [, second, , fourth] = base.snapshots.toSorted((a, b) => a["sequence-number"] - b["sequence-number"]);
    const place = { parent: headOf(base, "main"), branch: "main" };
    const staged = await nextSnapshot(writer.warehouse, base, place, { add: [] }, { "wap.id": "audit" });
    await writer.alter(
      { action: "add-snapshot", snapshot: staged },
      refTo("audited", "tag", second),
      refTo("trial", "branch", fourth, { "min-snapshots-to-keep": 2 }),
    );

    const keeper = await openWriter({ ...writer.config, keep_snapshots: 1 }, { offset: 6 });
    await keeper.commit([rowOf(1, "last")]);
    expect(await numbersIn(keeper)).toEqual([2, 3, 4, 7, 8]);
    expect(await audit(keeper)).toEqual(TIDY);

    await writer.alter(...["audited", "trial"].map((name) => ({ action: "remove-snapshot-ref", "ref-name": name })));
    await keeper.finish();
    expect(await numbersIn(keeper)).toEqual([7, 8]);
    expect(await audit(keeper)).toEqual(TIDY);
    expect(await rowsIn(judge, writer.config)).toEqual([rowOf(1, "last")]);
  });

  test("a load that is staged outlives another pipeline's upkeep, and is published once", async () => {
    const sink = { ...lakeWith(kind), keep_snapshots: 1 };
    const nightly = { name: "nightly", load: { name: "monday", version: "1", startedAt: 1 } };
    const [staging, topic] = [await openWriter(sink, nightly), await openWriter(sink)];
    await staging.commitEach([100, 101]);
    await topic.commitEach(range(10));
    expect(await topic.operations()).toEqual(["append", "replace"]);

    const resumed = await openWriter(sink, nightly);
    expect(await resumed.sink.highestOffset(0)).toBe(1);
    await resumed.commitEach([100, 101, 102]);
    await resumed.finish();
    await topic.commitEach([10]);
    const repeated = await openWriter(sink, nightly);
    await repeated.commitEach([100, 101, 102]);
    await repeated.finish();
    await (await openWriter(sink)).commitEach(range(11));

    expect(await rowsIn(judge, sink)).toEqual([...range(11), 100, 101, 102].map((id) => rowOf(id)));
    expect(writersOf(await topic.table()).sort()).toEqual(["nightly", "orders"]);
    expect(await audit(topic)).toEqual(TIDY);
  });
});

test.skipIf(NO_CATALOG).each(["S3", "a REST catalog"])("pyiceberg reads a table in %s after upkeep", async (kind) => {
  const { sink, where } = await LAKES[kind]();
  const writer = await openWriter({ ...sink, keep_snapshots: 2 });
  await writer.commitEach(range(11));
  expect(writer.warnings).toEqual([]);
  expect(await writer.files()).toHaveLength(2);
  expect(byId(await judge("read", where)).map(({ id }) => Number(id))).toEqual(range(11));
  expect((await judge("history", where)).rows).toEqual([10, 11]);
});

test("by default a table keeps 100 snapshots if rowcall made it, and otherwise gets no upkeep", async () => {
  const writer = await openWriter(lakeWith("no catalog"));
  const made = await writer.table();
  await writer.alter({ action: "remove-properties", removals: Object.keys(made.properties) });
  expect([policyOf(made, {}), policyOf(await writer.table(), {})]).toEqual([{ keep: 100, compacts: true }, undefined]);
  await writer.commitEach(range(11));
  await writer.finish();
  expect(await writer.operations()).toEqual(Array(11).fill("append"));
  expect(filesUnder((await writer.table()).location).filter(isVersion)).toHaveLength(13);
});

test.each([
  [{ "history.expire.min-snapshots-to-keep": "3" }, [2, 3, 4], []],
  [{ "history.expire.max-snapshot-age-ms": "3600000" }, [1, 2, 3, 4], []],
  [{ "gc.enabled": "false" }, [1, 2, 3, 4], [expect.stringContaining("gc.enabled=false")]],
])("the table's %j holds against keep_snapshots", async (properties, kept, warnings) => {
  const writer = await rewriter({ keep_snapshots: 1 });
  await writer.alter(setProperties(properties));
  await writer.rewrite(4);
  expect([await numbersIn(writer), writer.warnings]).toEqual([kept, warnings]);
  expect(await audit(writer)).toEqual(TIDY);
});

test("a file that no snapshot has ever named stays, since its writer may be about to commit it", async () => {
  const writer = await rewriter({ keep_snapshots: 1 });
  await writer.rewrite(1);
  const location = canonical((await writer.table()).location);
  const theirs = ["data/region=r1/theirs.parquet", "metadata/theirs-m0.avro"].map((name) => join(location, name));
  for (const path of theirs) writeFileSync(path, "");
  await writer.rewrite(2);
  await writer.finish();
  expect((await audit(writer)).unused.sort()).toEqual(theirs);
});

test("a file that is outside the table's folders stays after its last snapshot has expired", async () => {
  const [writer, elsewhere] = [await rewriter({ keep_snapshots: 1 }), tempDir()];
  await writer.alter(setProperties({ "write.data.path": elsewhere }));
  const moved = await openWriter(writer.config, { name: "moved" });
  await moved.commit([rowOf(1)]);
  const [{ file_path }] = await moved.files();
  await writer.alter({ action: "remove-properties", removals: ["write.data.path"] });
  await writer.rewrite(1);
  expect([await numbersIn(writer), existsSync(file_path)]).toEqual([[2], true]);
});

test("a copy of a table's folder gets no upkeep, which would delete the original's files", async () => {
  const [writer, path] = [await rewriter({ keep_snapshots: 1 }), tempDir()];
  await writer.rewrite(1);
  cpSync(writer.config.path, path, { recursive: true });
  const copy = await openWriter({ ...writer.config, path }, { name: "copy" });
  await copy.commit([rowOf(1, "copied")]);
  expect(copy.warnings).toEqual([expect.stringContaining("may be a copy")]);
  expect((await audit(writer)).missing).toEqual([]);
});

test("where deleting is denied, rows are still stored, and a later run deletes the files", async () => {
  const writer = await rewriter({ keep_snapshots: 1 });
  await watchChanges(writer, (change) => {
    if (/^remove .*\.(avro|parquet)$/.test(change)) throw denied(new FatalError("access denied"));
  });
  await writer.rewrite(4);
  expect(writer.warnings[0]).toMatch(/^cannot delete the unused files of lake.shop.rows: access denied. .*Grant/);
  const { unused } = await audit(writer);

  await (await openWriter(writer.config)).finish();
  expect(unused.filter((path) => path.endsWith(".avro")).length).toBeGreaterThanOrEqual(6);
  expect((await audit(writer)).unused.filter((path) => path.endsWith(".avro"))).toEqual([]);
});

test("nothing is deleted on the word of a catalog that answers with an outdated table", async () => {
  const writer = await rewriter({ keep_snapshots: 1 });
  await writer.rewrite(1);
  const [outdated, load] = [await writer.table(), writer.catalog.load.bind(writer.catalog)];
  await writer.commit([rowOf(2)]);
  await watchChanges(writer, (change) => {
    if (change === "commit remove-snapshots") writer.catalog.load = async () => outdated;
  });
  await writer.commit([rowOf(3)]);
  writer.catalog.load = load;
  expect(writer.warnings[0]).toContain("outdated table");
  expect((await audit(writer)).missing).toEqual([]);
});

test("old metadata files stay for an hour while another engine writes to a table with no catalog", async () => {
  const writer = await openWriter({ ...lakeWith("no catalog"), keep_snapshots: 20 });
  const snapshot = await nextSnapshot(writer.warehouse, await writer.table(), { branch: "main" }, { add: [] }, {});
  await writer.alter({ action: "add-snapshot", snapshot }, refTo("main", "branch", snapshot));
  await writer.commitEach(range(12));
  const first = join(canonical((await writer.table()).location), "metadata/v1.metadata.json");
  expect(JSON.parse(readFileSync(first, "utf8")).snapshots).toEqual([]);
});
