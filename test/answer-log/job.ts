import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { idsCsv, tempDir } from "../support/project.js";
import { localProject } from "../support/run.js";
import { gate, until } from "../support/wait.js";

/** A pipeline in this process that makes one call at a time. `keys` gives its config from the API's URL. */
export async function loggedJob(keys, { answer = () => {}, rows = 10, files = {} } = {}) {
  let hold = { after: -1, ...gate() };
  const api = await startApi(async (call) => {
    if (hold.after === api.calls.length - 1) await hold.opened;
    return answer(call);
  });
  const sinks = [{ type: "clickhouse", url: CLICKHOUSE_URL }];
  const config = { concurrency: 1, checkpoint: { interval: "1h" }, sinks, ...keys(api.url) };
  const pipeline = localProject(config, { "rows.csv": idsCsv(rows), ...files });
  const folder = join(pipeline.dir, ".rowcall/v1", `${pipeline.name}+answers`);
  const job = {
    ...pipeline,
    api,
    folder,
    files: () => (existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : []),
    content: () =>
      job
        .files()
        .map((path) => readFileSync(path, "latin1"))
        .join(""),
    called: () => api.calls.map(({ url }) => url),
    warnings: () => pipeline.logs.filter(({ level }) => level === "warn").map(({ message }) => message),
    stored: (columns = "response_body") => query(`SELECT ${columns} FROM ${pipeline.name} ORDER BY source_offset`),

    /** Leaves what a kill leaves after so many answers, with nothing stored. Gives the results that the run would have had. */
    async killAfter(answers, columns = undefined, run = pipeline.run) {
      hold = { after: api.calls.length + answers, ...gate() };
      const done = run();
      await Promise.race([done, until(() => api.calls.length > hold.after, 2)]);
      const copy = tempDir();
      if (existsSync(folder)) cpSync(folder, join(copy, "log"), { recursive: true });
      hold.open();
      await done;
      const results = await job.stored(columns);
      await query(`TRUNCATE TABLE ${pipeline.name}_raw`);
      rmSync(folder, { recursive: true, force: true });
      if (existsSync(join(copy, "log"))) cpSync(join(copy, "log"), folder, { recursive: true });
      api.calls.length = pipeline.logs.length = 0;
      api.counts.clear();
      return results;
    },
  };
  return job;
}

export const plain = (url) => ({ request: { url: `${url}/{id}` } });

export const paged = (url, more = {}) => ({
  request: { url: `${url}/{id}`, paginate: { type: "cursor", items: "data", param: "after", next: "next" }, ...more },
});

/** Answers with five pages. */
export function pageOf({ id, url }) {
  const page = Number.parseInt(new URL(url, "http://api").searchParams.get("after") ?? "1", 10);
  return { body: { data: [`${id}.${page}`], next: page < 5 ? page + 1 : null } };
}
