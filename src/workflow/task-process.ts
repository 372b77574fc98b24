import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { onAbort } from "../core/abort.js";
import { codeOf, messageOf } from "../core/errors.js";
import type { Task } from "./options.js";
import { endGroup } from "./processes.js";

export const SKIP_CODE = 99;
/** Something that a task has left running may keep its output open. */
const LAST_OUTPUT_MS = 2000;

interface TryResult {
  /** Null if a signal ended the process, or it never started. */
  code: number | null;
  reason: string;
  summary?: object;
}

export interface TaskContext {
  cwd: string;
  /** The command that starts rowcall. */
  rowcall: string[];
  runId: string;
  onStart(pid: number | undefined): void;
  onLine(line: string): void;
}

/** rowcall's arguments for a pipeline or report task. Each workflow run is a separate load. */
export function rowcallArguments({ pipeline, report }: Task, load: string): string[] {
  return pipeline ? ["run", pipeline, "--to-end", "--load", load] : ["report", report ?? ""];
}

export function taskVariables({ name }: Task, runId: string): NodeJS.ProcessEnv {
  return { ROWCALL_RUN_ID: runId, ROWCALL_TASK: name };
}

/** Runs one try. `stop` or the task's timeout ends its whole process group. */
export async function runTask(task: Task, taskContext: TaskContext, stop: AbortSignal): Promise<TryResult> {
  const { cwd, rowcall, runId, onStart, onLine } = taskContext;
  const [program = "", ...args] = task.command ?? [
    ...rowcall,
    ...rowcallArguments(task, runId),
    ...(task.pipeline ? ["--json"] : []),
  ];
  const env = { ...process.env, ...taskVariables(task, runId) };
  const unstarted = (error: unknown): TryResult => ({
    code: null,
    reason: `cannot run ${program}: ${codeOf(error) === "ENOENT" ? "no such program" : messageOf(error)}`,
  });
  let child: ChildProcess;
  try {
    // The IPC channel lets a pipeline notice that this process was killed.
    const channel = task.command ? "ignore" : "ipc";
    child = spawn(program, args, { cwd, env, detached: true, stdio: ["ignore", "pipe", "pipe", channel] });
  } catch (error) {
    return unstarted(error);
  }
  const { pid } = child;
  if (!pid) return unstarted((await once(child, "error"))[0]);
  onStart(pid);

  let ending: Promise<void> | undefined;
  let [isLate, summary]: [boolean, object | undefined] = [false, undefined];
  const end = (): void => {
    ending ??= endGroup(pid);
  };
  const onLate = (): void => {
    isLate = true;
    end();
  };
  const timer = task.timeout && setTimeout(onLate, task.timeout);
  const forget = onAbort(stop, end);
  createInterface(child.stderr as Readable).on("line", onLine);
  createInterface(child.stdout as Readable).on("line", (line) => {
    if (task.pipeline && line.startsWith('{"rows":')) summary = JSON.parse(line);
    else onLine(line);
  });

  const closed = once(child, "close");
  const [code, by] = await once(child, "exit");
  clearTimeout(timer);
  forget();
  await Promise.all([ending, Promise.race([closed, sleep(LAST_OUTPUT_MS)])]);
  if (isLate) return { code: null, summary, reason: "it ran past its timeout" };
  return { code, summary, reason: by ? `it got ${by}` : `it exited with ${code}` };
}
