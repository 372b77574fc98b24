// Commits through the Iceberg sink with no source, so that a test decides what each commit holds.

import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { readEntries, readManifests } from "../../../src/clients/iceberg/manifests.js";
import { headOf } from "../../../src/clients/iceberg/metadata.js";
import { filesOf } from "../../../src/clients/iceberg/snapshot.js";
import { canonical } from "../../../src/clients/iceberg/upkeep/table-files.js";
import { sinkContext } from "../../../src/plan/components.js";
import { planOf } from "../../contracts/planned.js";
import { loadTable, NO_REST_CATALOG, restLake } from "../../support/catalogs/real-catalog.js";
import { byId } from "../../support/lake.js";
import { tempDir } from "../../support/project.js";
import { record } from "../../support/schemas.js";
import { gate, range } from "../../support/wait.js";

export const FIELDS = { id: "int", region: "string", note: "string" };
export const MERGED = { strategy: "merge_upsert", key: "id", partition_by: ["region"] };
export const NO_UPKEEP = { keep_snapshots: "all", compact: false };
export const CATALOGS = NO_REST_CATALOG ? ["no catalog"] : ["no catalog", "a REST catalog"];

export const rowOf = (id, note = "new") => ({ id, region: `r${id % 2}`, note });

/** Four new rows, and a change to a row of the commit before. */
export const changesOf = (commit) => [
  ...range(4, commit * 4).map((id) => rowOf(id)),
  ...(commit > 0 ? [rowOf(commit * 4 - 1, "changed")] : []),
];

/** What merging the first `commits` of `changesOf` leaves. */
export const mergedRows = (commits) =>
  range(commits * 4).map((id) => rowOf(id, id % 4 === 3 && id < commits * 4 - 1 ? "changed" : "new"));

export function lakeWith(kind) {
  const local = { type: "iceberg", table: "lake.shop.rows", path: tempDir(), create_table: true };
  return kind === "no catalog" ? local : restLake();
}

/** `sink` is the sink's config. Without `load`, the sink takes rows as it does from a topic. */
export async function openWriter(sink, { name = "orders", fields = FIELDS, load = undefined, offset = 0 } = {}) {
  const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
  const plan = planOf({ name, source, sinks: [sink] }, tempDir({ "row.avsc": JSON.stringify(record(fields)) }));
  const warnings = [];
  const log = (level, message) => level === "warn" && warnings.push(message);
  const opened = await plan.sinks[0].create(sinkContext(plan, plan.resultSchema, log));
  onTestFinished(() => opened.close());
  await opened.open();
  await opened.begin(load);
  opened.start(0);
  const { catalog, warehouse } = opened;
  const table = () => catalog.load();
  const commit = (rows) =>
    opened.store([
      opened.pack(
        0,
        rows.map((columns) => ({ ok: true, source_offset: offset++, columns })),
      ),
    ]);
  return {
    sink: opened,
    catalog,
    warehouse,
    warnings,
    table,
    commit,
    finish: () => opened.finish(),
    files: async () => filesOf(warehouse, headOf(await table(), "main")),
    operations: async () => (await table()).snapshots.map(({ summary }) => summary.operation),
    async commitEach(commits, rowsOf = (id) => [rowOf(id)]) {
      for (const number of commits) await commit(rowsOf(number));
    },
    /** Commits as another engine would. */
    async alter(...updates) {
      expect(await catalog.commit(await table(), updates)).toBe(true);
      await catalog.settle?.();
    },
  };
}

/** Where pyiceberg finds a table whose files are in a folder. */
export async function whereIs(sink) {
  return sink.catalog ? (await loadTable(sink))["metadata-location"] : join(sink.path, "shop/rows");
}

export async function rowsIn(judge, sink) {
  return byId(await judge("read", await whereIs(sink))).map((row) => ({ ...row, id: Number(row.id) }));
}

export function filesUnder(folder) {
  const entries = readdirSync(canonical(folder), { recursive: true, withFileTypes: true });
  return entries.flatMap((entry) => (entry.isFile() ? join(entry.parentPath, entry.name) : []));
}

export const isVersion = (path) => path.endsWith(".metadata.json");

/** The files that some snapshot needs and the folder lacks, and those in the folder that no snapshot needs. */
export async function audit({ table, warehouse }) {
  const { snapshots, location } = await table();
  const needed = new Set();
  for (const snapshot of snapshots) {
    needed.add(canonical(snapshot["manifest-list"]));
    for (const manifest of await readManifests(warehouse, snapshot)) {
      needed.add(canonical(manifest.manifest_path));
      for (const { data_file } of await readEntries(warehouse, manifest)) needed.add(canonical(data_file.file_path));
    }
  }
  return {
    missing: [...needed].filter((path) => !existsSync(path)),
    unused: filesUnder(location).filter((path) => !needed.has(path) && !isVersion(path) && !path.endsWith(".text")),
  };
}

export const TIDY = { missing: [], unused: [] };

/** Calls `before` with the name of each change that the writer is about to make, and awaits it. */
export async function watchChanges({ warehouse, catalog }, before) {
  const { store } = await warehouse.locate("/");
  const watch = (target, method, nameOf) => {
    const original = target[method].bind(target);
    target[method] = async (...args) => {
      await before(`${method} ${nameOf(...args)}`);
      return original(...args);
    };
  };
  for (const method of ["put", "create", "remove"]) watch(store, method, (key) => key);
  watch(catalog, "commit", (_, [first]) => first.action);
}

/** Runs `work` up to the first change that matches, and holds that change and all later ones until `resume`. */
export async function holdAt(writer, matches, work) {
  const [reached, resumed] = [gate(), gate()];
  let at: string | undefined;
  await watchChanges(writer, (change) => {
    if (!at && matches(change)) at = change;
    if (!at) return undefined;
    reached.open();
    return resumed.opened;
  });
  const done = work();
  await Promise.race([reached.opened, done]);
  return {
    at,
    resume() {
      resumed.open();
      return done;
    },
  };
}
