// Checks the configs of a workflow's tasks before the first task runs. Nothing is opened or connected to.

import { existsSync } from "node:fs";
import { basename, resolve } from "node:path";
import { nameOfFile } from "../config/env-file.js";
import { loadConfig } from "../config/load.js";
import { configSchema } from "../config/schema.js";
import { isMissingFile, messageOf, UsageError } from "../core/errors.js";
import { compile } from "../plan/plan.js";
import { tasksBefore } from "../workflow/graph.js";
import type { Task, Workflow } from "../workflow/options.js";
import { taskVariables } from "../workflow/task-process.js";

/** Throws a UsageError with the problems of every task. */
export function checkTaskConfigs(file: string, { tasks }: Workflow, baseDir: string, runId: string): void {
  const problems = tasks.flatMap((task) => {
    const config = task.pipeline ?? task.report;
    if (!config) return [];
    const commands = tasksBefore(task, tasks).flatMap(({ command }) => (command ? command.join(" ") : []));
    const isMadeEarlier = (name: string): boolean => commands.some((command) => command.includes(name));
    const path = resolve(baseDir, config);
    const subject = `${file}: the task ${task.name} names ${config}`;
    if (!existsSync(path)) {
      const advice = commands.length > 0 ? ". If an earlier command writes the file, name it in that command" : "";
      return isMadeEarlier(basename(config)) ? [] : `${subject}, and there is no such file${advice}`;
    }
    const stems = [basename(config).replace(/\.\w+$/, ""), nameOfFile(config)];
    if (stems.some((stem) => isMadeEarlier(`${stem}.env`))) return [];
    const problem = problemOf(task, path, { ...process.env, ...taskVariables(task, runId) }, commands.length > 0);
    return problem ? `${subject}, which has an error:\n${problem}` : [];
  });
  if (problems.length > 0) throw new UsageError(problems.join("\n"));
}

function problemOf({ report }: Task, path: string, env: NodeJS.ProcessEnv, mayLackFiles: boolean): string | undefined {
  // The second try needs none of the API's files, so a missing one does not hide the config's other errors.
  for (const makesNoCall of report ? [true] : [false, true]) {
    let scrub = (text: string): string => text;
    try {
      const loaded = loadConfig(path, env, configSchema, { makesNoCall });
      scrub = (text) => loaded.secrets.scrub(text);
      const plan = compile(loaded, loaded.env);
      return report && !plan.report ? 'it has no "report" section. "report: true" gives the defaults.' : undefined;
    } catch (error) {
      if (!mayLackFiles || !isMissingFile(error)) return scrub(messageOf(error));
    }
  }
  return undefined;
}
