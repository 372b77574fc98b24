import { reportRange } from "../../actors/report.js";
import { UsageError } from "../../core/errors.js";
import type { Runtime } from "../../core/runtime.js";
import { createQueryable } from "../../plan/components.js";
import type { Plan } from "../../plan/plan.js";
import type { Report } from "../../report/analyze.js";
import { MINUTE_MS, minuteAt } from "../../report/minutes.js";
import { createReporter } from "../../report/reporting.js";
import { parseTime } from "../../report/times.js";
import { ResultSchema } from "../../rows/result-schema.js";
import { EXIT } from "../exit-code.js";
import { stopSignal } from "../stop-signal.js";
import { withPlan } from "../with-plan.js";

/** A year. A longer range is a slip of the hand, and would fill the bucket with empty minutes. */
const MAX_MINUTES = 527_040;

export function report(file: string, flags: { from?: string; to?: string }): Promise<number> {
  const command = async (plan: Plan, runtime: Runtime): Promise<number> => {
    if (!plan.report) throw new UsageError(`${file} has no "report" section. "report: true" gives the defaults.`);
    if (flags.to && !flags.from) throw new UsageError("--to needs --from");
    const { time_zone } = plan.report;
    const from = flags.from === undefined ? undefined : minuteAt(parseTime(flags.from, "--from", time_zone));
    const to = Math.min(Math.ceil(parseTime(flags.to ?? "now", "--to", time_zone) / MINUTE_MS), minuteAt(Date.now()));
    if (from !== undefined && to <= from) throw new UsageError("no minute that has ended lies from --from up to --to");
    if (from !== undefined && to - from > MAX_MINUTES) throw new UsageError("--from and --to are over a year apart");

    // The table knows its own fields, so the source need not be there.
    const bare = await createQueryable(plan, new ResultSchema());
    const resultSchema = await bare.storedSchema().finally(() => bare.close());
    if (!resultSchema) throw new UsageError(`${plan.name} has no results yet. "rowcall run ${file}" makes them.`);
    const sink = await createQueryable(plan, plan.schema ? plan.resultSchema : resultSchema);
    const stop = stopSignal();
    try {
      await sink.open();
      const reporter = await createReporter(plan.report, sink, runtime);
      const range = from === undefined ? undefined : { from, to, emptyFrom: from, emptyTo: to, all: true };
      const print = (written: Report): void => console.log(JSON.stringify(written));
      await reportRange(reporter, runtime, stop, range, print).finally(() => reporter.store.close());
      return EXIT.finished;
    } catch (error) {
      if (error !== stop.reason) throw error;
      return EXIT.unfinished;
    } finally {
      await sink.close();
    }
  };
  return withPlan(file, command, { makesNoCall: true });
}
