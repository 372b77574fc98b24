import { isDenied, UsageError } from "../../core/errors.js";
import { createQueryable } from "../../plan/components.js";
import type { Plan } from "../../plan/plan.js";
import { StatementError, SYNTAX_ERROR, UNKNOWN_TABLE } from "../../sinks/clickhouse/errors.js";
import { EXIT } from "../exit-code.js";
import { FORMATS, type OutputFlags, printStream } from "../output/query-output.js";
import { withPlan } from "../with-plan.js";

/** A query that chooses CSV by itself gets the formula guard too. */
const ASKS_FOR_CSV = /\bFORMAT\s+CSV(?:WithNames(?:AndTypes)?)?(?:\s+SETTINGS\b|[\s;]*$)/i;

export function sql(file: string, query: string, flags: OutputFlags): Promise<number> {
  const command = async (plan: Plan): Promise<number> => {
    const sink = await createQueryable(plan);
    try {
      const prepared = sink.connect().then(() => sink.connection.unlessBusy(() => sink.open()));
      // A user who may only read queries the table as it is.
      await prepared.catch((error) => (isDenied(error) ? undefined : Promise.reject(error)));
      const format = ASKS_FOR_CSV.test(query) ? "csv" : flags.format;
      const stream = await sink.connection.streamAsIs(
        query,
        FORMATS[format ?? (process.stdout.isTTY ? "table" : "jsonl")],
      );
      await printStream(stream, { ...flags, format });
      return EXIT.finished;
    } catch (error) {
      if (!(error instanceof StatementError)) throw error;
      const hint = [UNKNOWN_TABLE, SYNTAX_ERROR].includes(error.code) ? `\nThe results are in ${sink.table.view}.` : "";
      throw new UsageError(error.message + hint);
    } finally {
      await sink.close();
    }
  };
  return withPlan(file, command, { makesNoCall: true });
}
