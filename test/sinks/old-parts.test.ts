import { existsSync, readdirSync, readFileSync, utimesSync } from "node:fs";
import { basename, join } from "node:path";
import { expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { idsCsv, project } from "../support/project.js";
import { gate, until } from "../support/wait.js";

test("embedded ClickHouse deletes the parts that a merge has replaced as soon as a run starts", async () => {
  const held = gate();
  const api = await startApi(({ id }) => (id === "2" ? held.opened : undefined));
  const pipeline = project({ request: { url: `${api.url}/{id}` } }, { "rows.csv": idsCsv(3) });
  await pipeline.run("--limit", "2");
  await pipeline.cli("sql", `OPTIMIZE TABLE ${pipeline.name}_raw FINAL`);
  const store = join(pipeline.dir, ".rowcall/v1", pipeline.name, "store");
  const tables = readdirSync(store).flatMap((a) => readdirSync(join(store, a)).map((b) => join(store, a, b)));
  const parts = () =>
    tables
      .flatMap((dir) => readdirSync(dir).map((name) => join(dir, name)))
      .filter((path) => /^all_/.test(basename(path)));
  expect(parts().length).toBeGreaterThan(1);
  // ClickHouse keeps a replaced part for eight minutes.
  for (const path of parts()) utimesSync(path, new Date(0), new Date(Date.now() - 3_600_000));

  const worker = pipeline.worker();
  await until(() => parts().length === 1);
  held.open();
  expect((await worker.done).summary).toMatchObject({ ok: 1, skipped: 2 });
  // ClickHouse would get there by itself after half a minute, and this shows that the run did not wait for that.
  const definition = tables.map((dir) => join(dir, `${pipeline.name}_raw.sql`)).find((path) => existsSync(path));
  expect(readFileSync(definition, "utf8")).toContain("clear_old_parts_interval_seconds = 0");
});
