import { cpSync, rmSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { headOf } from "../../../src/clients/iceberg/metadata.js";
import { useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { tempDir } from "../../support/project.js";
import { range } from "../../support/wait.js";
import {
  audit,
  CATALOGS,
  changesOf,
  filesUnder,
  holdAt,
  isVersion,
  lakeWith,
  MERGED,
  mergedRows,
  NO_UPKEEP,
  openWriter,
  rowOf,
  rowsIn,
  TIDY,
} from "./lake.js";

const judge = useJudge();
/** Ten commits of two rows in one partition, and a change that leaves a delete file. */
const ROWS = range(20).map((at) => rowOf(at * 2, at === 0 ? "changed" : "new"));

/** Returns the config under which the table is due for every step of upkeep. */
async function neglectedTable(kind) {
  const sink = { ...lakeWith(kind), ...MERGED };
  const writer = await openWriter({ ...sink, ...NO_UPKEEP }, { name: "first" });
  await writer.commitEach(range(10), (at) => [rowOf(at * 4), rowOf(at * 4 + 2)]);
  await writer.commit([ROWS[0]]);
  return { ...sink, keep_snapshots: 1 };
}

describe.skipIf(NO_PYTHON)("an upkeep that is killed", () => {
  /** A writer that is held for ever changes nothing more, like one that is dead. Returns false if it ended first. */
  async function killAt(sink, matches) {
    const writer = await openWriter(sink);
    const { at } = await holdAt(writer, matches, writer.finish);
    expect(await rowsIn(judge, sink), at).toEqual(ROWS);

    const rerun = await openWriter(sink);
    await rerun.finish();
    expect([await audit(rerun), await rerun.operations(), rerun.warnings], at).toEqual([TIDY, ["replace"], []]);
    expect(await rerun.files(), at).toMatchObject([{ record_count: ROWS.length }]);
    return at;
  }

  /** Many files of one kind are deleted in a row. The first of each such run stands for all. */
  function stepCounter() {
    const kinds = [];
    return (change) => {
      const kind = change.replace(/\S*\/|[\da-f-]{20,}|\d+/g, "");
      if (kinds.at(-1) !== kind && !kind.endsWith(".crc")) kinds.push(kind);
      return kinds.length;
    };
  }

  test("before any of its changes leaves the same rows, and a rerun completes it", async () => {
    const [sink, saved] = [await neglectedTable("no catalog"), tempDir()];
    cpSync(sink.path, saved, { recursive: true });
    const steps = [];
    do {
      rmSync(sink.path, { recursive: true });
      cpSync(saved, sink.path, { recursive: true });
      const count = stepCounter();
      steps.push(await killAt(sink, (change) => count(change) > steps.length));
    } while (steps.at(-1));
    for (const step of [
      /^put .*_rowcall_upkeep/,
      /^put .*parquet/,
      /^create/,
      /^remove .*parquet/,
      /^remove .*snap-/,
      /^remove .*metadata.json$/,
    ])
      expect(steps).toContainEqual(expect.stringMatching(step));
    expect(await rowsIn(judge, sink)).toEqual(ROWS);
  });

  test.skipIf(CATALOGS.length < 2).each([/^commit add-snapshot/, /^commit remove-snap/, /^remove .*snap-/])(
    "with a REST catalog, at %s, is completed by a rerun",
    async (step) => {
      expect(await killAt(await neglectedTable("a REST catalog"), (change) => step.test(change))).toMatch(step);
    },
  );
});

describe.skipIf(NO_PYTHON).each(CATALOGS)("with %s", (kind) => {
  test("a compaction gives way to a merge that changes its rows first", async () => {
    const sink = await neglectedTable(kind);
    const [slow, merger] = [await openWriter(sink), await openWriter({ ...sink, ...NO_UPKEEP }, { name: "merger" })];
    const held = await holdAt(slow, (change) => change === "commit add-snapshot", slow.finish);
    await merger.commit([rowOf(6, "changed")]);
    await held.resume();
    expect(await rowsIn(judge, sink)).toEqual(ROWS.with(3, rowOf(6, "changed")));
    expect([await audit(slow), slow.warnings]).toEqual([TIDY, []]);
  });

  test("a merge begins again where another writer's upkeep deletes the files that it reads", async () => {
    const sink = await neglectedTable(kind);
    const [merger, keeper] = [await openWriter(sink, { name: "merger" }), await openWriter(sink)];
    const held = await holdAt(
      merger,
      (change) => /^put .*parquet/.test(change),
      () => merger.commit([rowOf(6, "changed")]),
    );
    await keeper.finish();
    await held.resume();
    expect(await rowsIn(judge, sink)).toEqual(ROWS.with(3, rowOf(6, "changed")));
    expect(await audit(merger)).toEqual(TIDY);
  });

  test("writers that commit and keep one table at the same time lose nothing", async () => {
    const sink = { ...lakeWith(kind), ...MERGED, keep_snapshots: 1 };
    const writers = [];
    for (const name of ["a", "b", "c"]) writers.push(await openWriter(sink, { name }));
    const shifted = (rows, by) => rows.map((row) => ({ ...row, id: row.id + by * 100 }));
    await Promise.all(writers.map((writer, at) => writer.commitEach(range(4), (one) => shifted(changesOf(one), at))));
    expect(await rowsIn(judge, sink)).toEqual(range(3).flatMap((at) => shifted(mergedRows(4), at)));
    expect((await audit(writers[0])).missing).toEqual([]);
  });
});

test("a compaction does not commit after a rollback has brought back its files", async () => {
  const sink = await neglectedTable("no catalog");
  const [slow, quick] = [await openWriter(sink), await openWriter({ ...sink, keep_snapshots: "all" })];
  const before = headOf(await slow.table(), "main")["snapshot-id"];
  const held = await holdAt(slow, (change) => change === "commit add-snapshot", slow.finish);
  await quick.finish();
  await quick.alter({ action: "set-snapshot-ref", "ref-name": "main", type: "branch", "snapshot-id": before });
  await held.resume();
  expect((await audit(slow)).missing).toEqual([]);
});

describe.skipIf(NO_PYTHON)("a writer that stalls while its next metadata file is written and deleted", () => {
  async function overtaken() {
    const sink = { ...lakeWith("no catalog"), keep_snapshots: 1 };
    const [stale, busy] = [await openWriter(sink, { name: "stale" }), await openWriter(sink)];
    const held = await holdAt(
      stale,
      (change) => change.startsWith("create"),
      () => stale.commit([rowOf(100)]),
    );
    await busy.commitEach(range(8));
    return { sink, stale, held };
  }

  test("does not take that file's name for a commit", async () => {
    const { sink, held } = await overtaken();
    expect(filesUnder(sink.path).filter(isVersion)).not.toContain(`/${held.at.slice("create ".length)}`);
    await held.resume();
    expect(await rowsIn(judge, sink)).toEqual([...range(8), 100].map((id) => rowOf(id)));
    expect(filesUnder(sink.path).filter(isVersion)).toHaveLength(11);
  });

  test("is not misled by a listing that lacks the newest files", async () => {
    const { sink, stale, held } = await overtaken();
    const { store } = await stale.warehouse.locate("/");
    store.list = function* () {
      delete store.list;
      yield { key: held.at.slice("create ".length) };
    };
    await held.resume();
    expect(await rowsIn(judge, sink)).toEqual([...range(8), 100].map((id) => rowOf(id)));
  });
});
