import { cpSync, existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { FolderStore } from "../../../src/clients/object-store/folder-store.js";
import { createTable, POSTGRESQL } from "../../support/databases.js";
import { LAKES, NO_CATALOG, useJudge } from "../../support/lake.js";
import { project, tempDir } from "../../support/project.js";
import { s3Proxy } from "../../support/s3.js";
import { ordersProject, textOf, withStrategy } from "./orders.js";

const judge = useJudge();
const stored = async (where) => textOf(await judge("read", where));

/** Copies `dir` before each write to a folder's store. A kill at that moment would leave just these files. */
async function statesDuring(dir, work) {
  const [copies, states] = [tempDir(), []];
  let last = Promise.resolve();
  const spies = ["put", "create", "remove"].map((name) => {
    const write = FolderStore.prototype[name];
    return vi.spyOn(FolderStore.prototype, name).mockImplementation(function (key, content) {
      const step = () => {
        states.push({ step: `${name} ${key}`, copy: join(copies, `${states.length}`) });
        cpSync(dir, states.at(-1).copy, { recursive: true });
        return write.call(this, key, content);
      };
      last = last.then(step, step);
      return last;
    });
  });
  await work().finally(() => spies.map((spy) => spy.mockRestore()));
  return states;
}

describe.skipIf(NO_CATALOG)("a reader sees the old table or the new one, and a rerun completes", () => {
  test.each([
    ["a first load", "append", "", "1a1 2a2"],
    ["a merge", "merge_upsert", "1a1 2a1 3a3", "1a1 2b2 3b1"],
  ])("%s into partitions, whichever write was its last", async (_, strategy, before, after) => {
    const sink = { type: "iceberg", table: "lake.shop.rows", path: ".", create_table: true, partition_by: "day(at)" };
    const { dir, load } = ordersProject(withStrategy(sink, strategy));
    const [where, rows] = [join(dir, "shop/rows"), before ? "2b2 3b1" : after];
    if (before) await load(before);
    const states = await statesDuring(dir, () => load(rows));
    expect(states.filter(({ step }) => /^put .*at_day=/.test(step))).toHaveLength(before ? 3 : 2);

    const seen = [];
    // After the first of these, only upkeep removes more files.
    const removal = states.findIndex(({ step }) => /^remove .*parquet/.test(step));
    for (const { step, copy } of states.slice(0, removal + 1).filter(({ step }) => !step.endsWith(".crc"))) {
      rmSync(dir, { recursive: true });
      cpSync(copy, dir, { recursive: true });
      seen.push(existsSync(join(where, "metadata/version-hint.text")) ? await stored(where) : "");
      await load(rows);
      expect(await stored(where), step).toBe(after);
    }
    expect(seen.filter((text, at) => text !== seen[at - 1])).toEqual([before, after]);
  });

  test.skipIf(!POSTGRESQL.url)("a table's merge on S3 that is killed again and again", async () => {
    const { sink, where } = await LAKES.S3();
    const merging = withStrategy({ ...sink, partition_by: "day(at)" }, "merge_upsert");
    await ordersProject(merging).load("1a1 2a1 3a3");
    const rows = "SELECT n + 2 AS id, 'b' AS note, timestamptz '2025-01-02 12:00Z' - n * interval '24h' AS at";
    const { source } = await createTable(POSTGRESQL, `CREATE TABLE $T AS ${rows} FROM ${POSTGRESQL.numbers(2)}`, {
      split: { column: "id", lower: 1, upper: 4, width: 1 },
    });
    let [worker, fatal] = [undefined, undefined];
    const endpoint = await s3Proxy(({ method, url }) =>
      fatal?.test(`${method} ${url}`) ? worker.kill().then(() => "hang") : undefined,
    );
    const pipeline = project({ source, sinks: [{ ...merging, endpoint }] });
    for (const [step, expected] of [
      [/^PUT .*hint/, "1a1 2a1 3a3"],
      [/^PUT .*2025-01-02/, "1a1 2a1 3a3"],
      [/^DELETE .*\.parquet/, "1a1 2b2 3b1"],
      [undefined, "1a1 2b2 3b1"],
    ]) {
      [worker, fatal] = [pipeline.worker(), step];
      expect((await worker.done).code, worker.stderr).toBe(step ? null : 0);
      expect(await stored(where)).toBe(expected);
    }
    expect(await judge("history", where)).toEqual({ rows: [3, 3], branches: ["main"] });
  });
});
