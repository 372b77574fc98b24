import type { Runtime } from "../../core/runtime.js";
import { createQueryable } from "../../plan/components.js";
import type { Plan } from "../../plan/plan.js";
import { ResultSchema } from "../../rows/result-schema.js";
import { printedResults } from "../../sinks/clickhouse/result-queries.js";
import { EXIT } from "../exit-code.js";
import { withNotFinite } from "../output/not-finite.js";
import { FORMATS, type Format, type OutputFlags, printStream } from "../output/query-output.js";
import { tableColumns } from "../output/results-table.js";
import { withPlan } from "../with-plan.js";

export function results(
  file: string,
  flags: OutputFlags & { failed?: boolean; limit?: number; format: Format },
): Promise<number> {
  const command = async (plan: Plan, { log }: Runtime): Promise<number> => {
    const sink = await createQueryable(plan, new ResultSchema());
    try {
      const stored = await sink.storedSchema();
      if (!stored) {
        log("warn", `${plan.name} has no results yet. "rowcall run ${file}" makes them.`);
        return EXIT.finished;
      }
      const width = process.stdout.isTTY ? process.stdout.columns : Number(process.env.COLUMNS);
      const columns =
        flags.format === "table" ? await tableColumns(plan, sink, { failed: flags.failed, width, log }) : "*";
      for await (const page of printedResults(
        sink.connection,
        sink.table,
        { ...flags, columns },
        FORMATS[flags.format],
      ))
        await printStream(withNotFinite(page, stored.typedFields, flags.format), flags);
      return EXIT.finished;
    } finally {
      await sink.close();
    }
  };
  return withPlan(file, command, { makesNoCall: true });
}
