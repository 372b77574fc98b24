import type { Leftovers, Summary } from "../../actors/run-stats.js";
import { counted } from "../../core/counts.js";
import type { Log } from "../../core/runtime.js";
import { shellQuoted } from "../../core/shell.js";
import type { Plan } from "../../plan/plan.js";
import type { LimitOptions } from "../../plan/run-limits.js";
import type { StaleFailures } from "../../plan/stale-failures.js";

/** A command that the user can paste. */
function commandFor(name: string, configPath: string | undefined, ...flags: string[]): string {
  const words = [name, configPath ?? "CONFIG", ...flags];
  return `rowcall ${words.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : shellQuoted(word))).join(" ")}`;
}

/** The closing line of a run that has reached a limit with rows left. */
export function endAtLimit(
  reached: keyof LimitOptions,
  { limit, maxCalls }: LimitOptions,
  { ok, failed }: Summary,
): { headline: string; next: string } {
  if (reached === "limit") {
    const next = "Run the same command for the next rows, or leave out --limit for all the rest.";
    return { headline: `stopped at --limit ${limit}`, next };
  }
  const next = ok + failed > 0 ? "Run the same command to go on." : "No row was completed, so raise --max-calls.";
  return { headline: `stopped at --max-calls ${maxCalls}, with rows left`, next };
}

/** Says how many stored results are failed or outdated, and what to run for each. */
export function advise(plan: Plan, configPath: string | undefined, leftovers: Leftovers, log: Log): void {
  const { outdatedFailures = 0, goneFailures = 0, hasGoneFailures, failedRefreshes, partial } = leftovers;
  const results = (count: number, isPartial: boolean): string =>
    `${isPartial ? "at least " : ""}${counted(count, "stored result")}`;
  const toSeeWhy = `To see why: ${commandFor("results", configPath, "--failed", "--format", "table")}`;
  // This advice comes first, because --failed would send the old value of a row that has been corrected.
  const outdated = (leftovers.outdated ?? outdatedFailures) - (failedRefreshes?.outdated ?? 0);
  if (outdated) {
    const wayOut =
      plan.isById && !plan.id
        ? `A new load calls every row again: ${commandFor("run", configPath, "--load", "NEW_NAME")}`
        : `To call again: ${commandFor("replay", configPath, "--outdated")}`;
    const subject = results(outdated, partial.includes("outdated") || leftovers.outdated === null);
    const cause = "the config or the row has changed";
    log("warn", `${subject} ${outdated === 1 ? "is" : "are"} outdated: ${cause}.\n  ${wayOut}`, { outdated });
  }
  const failures = (leftovers.failures ?? 0) - outdatedFailures - goneFailures;
  if (failures > 0) {
    const toCall = hasGoneFailures
      ? `To call the file's present rows that have no success: ${commandFor("replay", configPath, "--from", "0")}`
      : `To call again${outdatedFailures ? ", after the outdated ones" : ""}: ${commandFor("replay", configPath, "--failed")}`;
    const wayOut = plan.sinks.some(({ isQueryable }) => isQueryable)
      ? `${toSeeWhy}\n  ${toCall}`
      : "A rerun skips failures. To list them and call them again, add a ClickHouse sink, which the next run fills with no call.";
    const subject = results(failures, partial.includes("failures"));
    log("warn", `${subject} failed.\n  ${wayOut}`, { stored_failures: leftovers.failures });
  }
  if (failedRefreshes) {
    const { count, error } = failedRefreshes;
    const next = plan.source.hasEnd ? "The next run" : "The row's next record, or the next run with --to-end,";
    log(
      "warn",
      `the refresh of ${counted(count, "row")} has failed, and the earlier result stays${error && `. One error is: ${error}`}\n` +
        `  ${next} tries again. To try now: ${commandFor("replay", configPath, "--failed")}`,
      { failed_refreshes: count },
    );
  }
  if (goneFailures > 0)
    log("warn", `the file no longer has the rows of ${counted(goneFailures, "stored failure")}.\n  ${toSeeWhy}`);
}

/** Before `replay --failed` pays for rows that the user has corrected, moved or deleted. */
export function warnOfStaleFailures(configPath: string | undefined, { gone, changed }: StaleFailures, log: Log): void {
  const sent = "--failed sends each row as it was stored";
  if (changed > 0)
    log(
      "warn",
      `the file has new values for ${counted(changed, "failed row")}, but ${sent}.\n` +
        `  To send the new values: ${commandFor("replay", configPath, "--outdated")}`,
    );
  if (gone > 0)
    log(
      "warn",
      `the present file lacks ${counted(gone, "failed row")}, as after a correction, a move or a deletion, but ${sent}.\n` +
        `  To call only the file's present rows that have no success: ${commandFor("replay", configPath, "--from", "0")}`,
    );
}
