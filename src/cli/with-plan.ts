import { loadConfig } from "../config/load.js";
import { systemClock } from "../core/clock.js";
import { FatalError, messageOf } from "../core/errors.js";
import type { Runtime } from "../core/runtime.js";
import { compile, type Plan } from "../plan/plan.js";

/** Runs a command on a config's plan. No secret gets out in its errors or its warnings. */
export async function withPlan(
  file: string,
  command: (plan: Plan, runtime: Runtime) => Promise<number>,
): Promise<number> {
  const loaded = loadConfig(file, process.env);
  const { secrets } = loaded;
  const log = secrets.guard((level, message) => level === "info" || console.error(`${level}: ${message}`));
  try {
    return await command(compile(loaded, process.env), { clock: systemClock, log });
  } catch (error) {
    const fatal = error instanceof FatalError ? error : new FatalError(messageOf(error));
    fatal.message = secrets.scrub(fatal.message);
    throw fatal;
  }
}
