import { FatalError } from "../core/errors.js";
import type { Workflow } from "./options.js";
import type { Run } from "./run-store.js";
import { endOrphans, finishRun, type RunnerContext } from "./runner.js";

export interface RunSelection {
  /** Starts or resumes the run with this id, retrying its failed tasks. */
  id?: string;
  /** Abandons interrupted runs. */
  restart?: boolean;
}

export function newRunId({ name }: Workflow): string {
  return `${name}-${new Date().toISOString()}`;
}

/** Resumes the latest run that was interrupted, or else begins one. */
export async function runOnce(
  { id: named, restart }: RunSelection,
  context: RunnerContext,
  stop: AbortSignal,
): Promise<Run> {
  const { workflow, runs, log } = context;
  const earlier = named || restart ? undefined : runs.interrupted().at(-1);
  const id = named ?? earlier?.id ?? newRunId(workflow);
  const release = await runs.locks.take(id);
  if (!release)
    throw new FatalError(`${workflow.name} is running already, and max_active_runs is ${workflow.max_active_runs}`);
  try {
    await endOrphans(id, context);
    for (const left of restart ? runs.interrupted() : []) {
      log("warn", "giving up a run", { run: left.id });
      runs.save({ ...left, isEnded: true });
    }
    const found = runs.find(id);
    const run = found ?? { id, startedAt: Date.now(), isEnded: false, tasks: {} };
    if (named) clearFailures(run, workflow);
    log("info", found ? "resuming a run" : "a new run", { run: id });
    await finishRun(run, context, stop);
    return run;
  } finally {
    release();
  }
}

/** Resets failed tasks and everything downstream of them. */
function clearFailures(run: Run, { tasks }: Workflow): void {
  const cleared = new Set(tasks.filter(({ name }) => run.tasks[name]?.state === "failed").map(({ name }) => name));
  for (const name of cleared) {
    delete run.tasks[name];
    for (const task of tasks) if (task.after.includes(name)) cleared.add(task.name);
  }
}
