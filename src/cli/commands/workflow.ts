import { writeFileSync } from "node:fs";
import { isAbsolute, join, resolve } from "node:path";
import { dataFolder } from "../../config/data-folder.js";
import { type Loaded, loadConfig } from "../../config/load.js";
import { systemClock } from "../../core/clock.js";
import { messageOf, UsageError } from "../../core/errors.js";
import { airflowDag, type ExportOptions } from "../../workflow/airflow.js";
import { drawMermaid, drawText } from "../../workflow/drawing.js";
import { type Workflow, workflowSchema } from "../../workflow/options.js";
import { newRunId, type RunSelection, runOnce } from "../../workflow/run-once.js";
import { type Run, RunStore } from "../../workflow/run-store.js";
import type { RunnerContext } from "../../workflow/runner.js";
import { keepSchedule } from "../../workflow/scheduler.js";
import { EXIT } from "../exit-code.js";
import { createDisplay } from "../output/display.js";
import { printable } from "../output/printable.js";
import { stopSignal } from "../stop-signal.js";
import { checkTaskConfigs } from "../task-configs.js";
import { adopted } from "../with-plan.js";

export async function runWorkflow(file: string, flags: RunSelection & { json?: boolean }): Promise<number> {
  const context = contextOf(file, flags.id);
  const run = await runOnce(flags, context, stopSignal());
  return show(run, context, flags) === "success" ? EXIT.finished : EXIT.unfinished;
}

export async function scheduleWorkflow(file: string, flags: { json?: boolean }): Promise<number> {
  const context = contextOf(file);
  if (!context.workflow.schedule) throw new UsageError(`${file} has no "schedule"`);
  await keepSchedule(context, (run) => show(run, context, flags), stopSignal());
  return EXIT.finished;
}

export async function graphWorkflow(file: string, flags: { format: "text" | "mermaid" }): Promise<number> {
  console.log((flags.format === "text" ? drawText : drawMermaid)(load(file).config.tasks));
  return EXIT.finished;
}

export async function exportWorkflow(
  file: string,
  flags: Partial<ExportOptions> & { output?: string },
): Promise<number> {
  const { config, baseDir, secrets } = load(file);
  if (!flags.image && (flags.namespace || flags.secret))
    throw new UsageError("--namespace and --secret are for pods, which --image asks for");
  if (flags.folder && !isAbsolute(flags.folder)) throw new UsageError("--folder must be an absolute path");
  const written = JSON.stringify(config);
  if (secrets.scrub(written) !== written)
    throw new UsageError("a secret would be written into the DAG. Let the command read its variable by itself.");
  const dag = airflowDag(config, { ...flags, folder: flags.folder ?? baseDir });
  try {
    if (flags.output) writeFileSync(flags.output, dag);
    else process.stdout.write(dag);
  } catch (error) {
    throw new UsageError(`cannot write ${flags.output}: ${messageOf(error)}`);
  }
  return EXIT.finished;
}

function load(file: string): Loaded<Workflow> {
  return adopted(loadConfig(file, process.env, workflowSchema, { wordsKey: "command" }));
}

function contextOf(file: string, runId?: string): RunnerContext {
  const { config: workflow, baseDir, secrets } = load(file);
  const log = secrets.guard(createDisplay().log);
  for (const { name, after, trigger_rule } of workflow.tasks) {
    if (after.length === 0 && trigger_rule !== "all_success" && trigger_rule !== "always")
      log("warn", `${name}: no task comes before it, so it runs at once, whatever its trigger_rule. Give it "after"`);
  }
  // Tasks run in the workflow's folder, and must still find the same data folder.
  if (process.env.ROWCALL_DATA_DIR) process.env.ROWCALL_DATA_DIR = resolve(process.env.ROWCALL_DATA_DIR);
  checkTaskConfigs(file, workflow, baseDir, runId ?? newRunId(workflow));
  return {
    workflow,
    runs: new RunStore(
      join(dataFolder({ env: process.env, baseDir }), `${workflow.name}+runs`),
      workflow.max_active_runs,
    ),
    cwd: baseDir,
    rowcall: [process.execPath, ...process.execArgv, resolve(process.argv[1] ?? "")],
    clock: systemClock,
    log,
    print(task, line) {
      const labelled = line.startsWith('{"level":') ? `{"task":"${task}",${line.slice(1)}` : `${task} | ${line}`;
      process.stderr.write(`${printable(secrets.scrubLine(labelled))}\n`);
    },
  };
}

function show(run: Run, { workflow, log }: RunnerContext, { json }: { json?: boolean }): string {
  const tasks = workflow.tasks.map(({ name }) => {
    const { state = null, tries = 0, exit_code, summary } = run.tasks[name] ?? {};
    return [name, { state, tries, exit_code, summary }] as const;
  });
  const state = !run.isEnded ? "interrupted" : tasks.some(([, task]) => task.state === "failed") ? "failed" : "success";
  const advice = {
    success: "",
    failed: `. "--id ${run.id}" tries again what failed`,
    interrupted: ", and a rerun resumes",
  };
  log(state === "success" ? "info" : "warn", `the run ${run.id}: ${state}${advice[state]}`);
  const width = Math.max(...tasks.map(([name]) => name.length));
  if (json) console.log(JSON.stringify({ run: run.id, state, tasks: Object.fromEntries(tasks) }));
  else console.log(tasks.map(([name, task]) => `${name.padEnd(width)}  ${task.state ?? "not ended"}`).join("\n"));
  return state;
}
