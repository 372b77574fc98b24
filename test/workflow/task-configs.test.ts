import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { checkTaskConfigs } from "../../src/cli/task-configs.js";
import { workflowSchema } from "../../src/workflow/options.js";
import { spawnCli, tempDir } from "../support/project.js";

const SOURCE = { type: "file", path: "rows.csv" };
const URL = "http://127.0.0.1:1/";
const config = (more = {}) => JSON.stringify({ name: "p", source: SOURCE, ...more });
const COMMAND = { command: ["./prepare.sh"] };

/** Checks a workflow whose first task is `first`, and whose last one, two steps later, is `last`. */
function check(more, first = COMMAND, last = { pipeline: "p.json" }) {
  const dir = tempDir({ "good.json": config(), "p.json": config(more) });
  const tasks = { first, middle: { pipeline: "good.json" }, last };
  return () => checkTaskConfigs("w.yaml", workflowSchema.parse({ name: "w", order: "sequential", tasks }), dir, "run");
}

test.each([
  [{ concurency: 3 }, 'unknown key "concurency"'],
  [{ request: { url: "${NO_SUCH_API}/x" } }, "NO_SUCH_API is not set"],
  [{ where: "row.id ==" }, "where"],
  [{ request: { url: URL, headers: { key: "${file:key}" } }, concurency: 3 }, 'unknown key "concurency"'],
  [{ source: { ...SOURCE, schema: "good.json" } }, "cannot use the schema"],
])("the last task's config %j is refused", (more, message) => {
  expect(check(more)).toThrow(/^w.yaml: the task last names p.json, which has an error:\n/);
  expect(check(more)).toThrow(message);
});

test.each([
  { source: { ...SOURCE, schema: "s.avsc" } },
  { source: { type: "database", url: "${file:url}", table: "t" } },
  { source: { type: "kafka", brokers: "127.0.0.1:1", topic: "t", format: "protobuf", schema: "s.proto" } },
  { request: { url: URL, headers: { key: "${file:key}" } } },
  { request: { url: URL, tls: { ca: "ca.pem" } } },
  { request: { url: URL, middleware: [{ type: "module", path: "m.js" }] } },
])("the missing file in %j is an error only if no command comes earlier", (more) => {
  expect(check(more)).not.toThrow();
  expect(check(more, { pipeline: "good.json" })).toThrow("no such file");
  expect(check(more, COMMAND, { pipeline: "p.json", after: [] })).toThrow("no such file");
});

test("a config or its variables may come from an earlier command that names their file", () => {
  const [last, unset] = [{ pipeline: "made.json" }, { request: { url: "${NO_SUCH_API}/x" } }];
  expect(check({}, COMMAND, last)).toThrow("names made.json, and there is no such file. If an earlier command");
  expect(check({}, { command: ["sh", "-c", "cp good.json made.json"] }, last)).not.toThrow();
  expect(check(unset, { command: ["./secrets.sh", "p.env"] })).not.toThrow();
});

test("a config may use its task's variables, and a report needs its section but no API key", () => {
  const request = { url: URL, headers: { authorization: "${NO_SUCH_KEY}" } };
  expect(check({ source: { ...SOURCE, path: "${ROWCALL_RUN_ID}-${ROWCALL_TASK}.csv" } })).not.toThrow();
  expect(check({ request }, COMMAND, { report: "p.json" })).toThrow('no "report" section');
});

test("a tag that Airflow would refuse is a config error", () => {
  const parsed = (tags) => workflowSchema.safeParse({ name: "w", tags, tasks: { a: COMMAND } }).success;
  expect([["x".repeat(100)], ["x".repeat(101)], [""], "one"].map(parsed)).toEqual([true, false, false, false]);
});

test("no task runs while a later one's config is bad, and a later task reads the files of an earlier one", async () => {
  const schema = JSON.stringify({ type: "record", name: "R", fields: [{ name: "id", type: "int" }] });
  const run = async (more) => {
    const first = { command: ["sh", "-c", `printf 'id\\n1\\n' > rows.csv; echo '${schema}' > s.avsc`] };
    const cwd = tempDir({
      "w.json": JSON.stringify({ name: "w", order: "sequential", tasks: { first, last: { pipeline: "p.json" } } }),
      "p.json": config({ source: { ...SOURCE, schema: "s.avsc" }, sinks: [{ type: "s3", path: "out" }], ...more }),
    });
    const { code } = await spawnCli(["workflow", "run", "w.json"], { cwd }).done;
    return [code, existsSync(join(cwd, "rows.csv")), existsSync(join(cwd, "out"))];
  };
  expect(await run({ concurency: 3 })).toEqual([2, false, false]);
  expect(await run({})).toEqual([0, true, true]);
});
