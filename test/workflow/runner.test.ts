import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { jsonLines, spawnCli, tempDir } from "../support/project.js";
import { until } from "../support/wait.js";

const sh = (script, more = {}) => ({ command: ["sh", "-c", `echo $ROWCALL_TASK >> began; ${script}`], ...more });
// The commands use only the shell and Node, since a machine may have nothing else.
const UNTIL_TOLD = `until [ -e go ]; do "${process.execPath}" -e "setTimeout(() => {}, 50)"; done`;

function workflow(config) {
  const cwd = tempDir({ "w.json": JSON.stringify({ name: "w", retry_delay: "10ms", ...config }) });
  return {
    start: (command, ...flags) => spawnCli(["workflow", command, "w.json", ...flags], { cwd }),
    began: () => (existsSync(join(cwd, "began")) ? readFileSync(join(cwd, "began"), "utf8").trim().split("\n") : []),
    go: () => writeFileSync(join(cwd, "go"), ""),
  };
}

const statesOf = ({ tasks }) => Object.entries(tasks).map(([name, { state, tries }]) => `${name} ${state} ${tries}`);

test("tasks are retried, skipped and passed over by their rules, and --id tries again what failed", async () => {
  const { start, go } = workflow({
    tasks: {
      flaky: sh("[ -e once ] || { : > once; exit 1; }"),
      broken: sh("[ -e go ]", { retries: 2 }),
      idle: sh("echo noise; exit 99"),
      next: sh("", { after: ["broken", "flaky"] }),
      alert: sh("", { after: ["next"], trigger_rule: "one_failed" }),
    },
  });
  const first = await start("run", "--json").done;
  expect(first.code).toBe(1);
  expect(statesOf(JSON.parse(first.stdout))).toEqual([
    "flaky success 2",
    "broken failed 3",
    "idle skipped 1",
    "next upstream_failed 0",
    "alert success 1",
  ]);

  go();
  const again = await start("run", "--json", "--id", first.summary.run).done;
  expect(again.code).toBe(0);
  expect(statesOf(again.summary)).toEqual([
    "flaky success 2",
    "broken success 1",
    "idle skipped 1",
    "next success 1",
    "alert skipped 0",
  ]);
});

test("a task that is late, or has no program, fails", async () => {
  const { start } = workflow({
    retries: 0,
    tasks: {
      late: sh(UNTIL_TOLD, { timeout: "100ms" }),
      absent: { command: ["./absent"] },
      odd: { command: ["./w.json/x"] },
    },
  });
  const { summary, stderr } = await start("run", "--json").done;
  expect(statesOf(summary)).toEqual(["late failed 1", "absent failed 1", "odd failed 1"]);
  expect(stderr).toContain("cannot run ./absent: no such program");
});

test.each(["SIGTERM", "SIGKILL"])(
  "a run that gets %s is resumed with no finished task repeated, and meanwhile is the only one",
  async (signal) => {
    const { start, began, go } = workflow({ order: "sequential", tasks: { a: sh(""), b: sh(UNTIL_TOLD), c: sh("") } });
    const first = start("run");
    await until(() => began().includes("b"));
    expect((await start("run").done).stderr).toContain("w is running already");
    await first.kill(signal);
    go();

    expect((await start("run").done).code).toBe(0);
    expect(began()).toEqual(["a", "b", "b", "c"]);
  },
);

test("a try that has outlived its runner is stopped before another run begins", async () => {
  const script = `trap 'echo stopped >> began; exit' TERM; echo ready >> began; ${UNTIL_TOLD}`;
  const { start, began, go } = workflow({ tasks: { a: { command: ["sh", "-c", `exec 2>&-; ${script}`] } } });
  const first = start("run");
  await until(() => began().length > 0 && first.stderr.includes("a: started"));
  await first.kill("SIGKILL");
  const second = start("run", "--restart");
  await until(() => began().length === 3);
  go();

  expect((await second.done).code).toBe(0);
  expect(began()).toEqual(["ready", "stopped", "ready"]);
});

test("a command's words stay as written, and its secrets out of the output and the export", async () => {
  const cwd = tempDir({
    "w.yaml":
      'name: w\ntasks: { a: { command: [sh, -c, \'echo "$@"\', sh, 007, 1.10, ~, "${SOURCE}", "${PGPASSWORD}", "${file:key}"] } }',
    key: "first-line\nsecond-line\n",
  });
  const env = { SOURCE: "postgresql://me:hunter22@db/x", PGPASSWORD: "it's-mine" };
  const [ran, exported] = await Promise.all(
    ["run", "export"].map((command) => spawnCli(["workflow", command, "w.yaml"], { cwd, env }).done),
  );

  expect(ran.stderr).toContain(
    "a | 007 1.10 ~ postgresql://me:[redacted]@db/x [redacted] [redacted]\na | [redacted]\n",
  );
  expect(exported).toMatchObject({ code: 2, stdout: "" });
});

test("a schedule begins runs one after another, each with an id of its own", async () => {
  const { start, began, go } = workflow({ schedule: "* * * * * *", tasks: { a: sh(UNTIL_TOLD) } });
  const scheduler = start("schedule", "--json");
  await until(
    () => began().length > 0 && scheduler.logs().filter(({ msg }) => msg === "waiting for the next run").length > 3,
  );
  expect(began()).toEqual(["a"]);
  go();
  await until(() => jsonLines(scheduler.stdout).length >= 2);

  const { code, stdout } = await scheduler.kill("SIGTERM");
  const [first, second] = jsonLines(stdout);
  expect([code, first.state, second.state]).toEqual([0, "success", "success"]);
  expect(first.run < second.run).toBe(true);
});

test("an export takes @weekly, and refuses the nearest weekday", async () => {
  const exported = (schedule) => workflow({ schedule, tasks: { a: sh("") } }).start("export").done;
  expect((await exported("@weekly")).stdout).toContain('schedule="@weekly"');
  expect((await exported("0 0 15w * *")).code).toBe(2);
});

test("an export has the tasks as commands or as pods", async () => {
  const tasks = {
    orders: { pipeline: "o.yaml", memory: "2Gi" },
    alert: { command: ["./tell.sh", "it's {{ late }}"], after: "orders", trigger_rule: "one_failed" },
  };
  const { start } = workflow({ schedule: "30 4 * * *", description: 'The "night"', tags: ["lake", 2025], tasks });
  const [commands, pods] = await Promise.all([start("export").done, start("export", "--image", "rowcall:1").done]);

  expect(commands.stdout).toContain(String.raw`literal("exec rowcall run o.yaml --to-end --load \"$ROWCALL_RUN_ID\"")`);
  expect(commands.stdout).toContain(String.raw`literal("exec ./tell.sh 'it'\\''s {{ late }}'")`);
  for (const { stdout } of [commands, pods])
    expect(stdout).toContain('    description="The \\"night\\"",\n    tags=["lake","2025"],\n');
  expect(pods.stdout).toContain('limits={"cpu": "1", "memory": "2Gi"}');
  expect(pods.stdout).toContain('tasks["orders"] >> tasks["alert"]');
});
