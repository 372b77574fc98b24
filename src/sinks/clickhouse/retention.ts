// `retention` is a TTL on the raw table. The comment of the column fetched_at says that rowcall set it, and for which
// pipeline, so that a TTL of the user's own is left alone. Earlier releases ignore both.

import { spellDuration } from "../../config/values.js";
import { UsageError } from "../../core/errors.js";
import { quoteText } from "./sql.js";
import type { Table } from "./table.js";

const SECONDS: Record<string, number> = { Second: 1, Minute: 60, Hour: 3600, Day: 86_400, Week: 604_800 };
const MARK = /^rowcall retention (\d+) s of (\S+)$/;

export interface Expiry {
  hasTtl: boolean;
  /** Set where the TTL does no more than delete results of this age. */
  seconds?: number | undefined;
  /** The pipeline whose `retention` set the TTL. */
  setBy?: string | undefined;
}

/** Takes the table's engine_full, and the comment of its column fetched_at. */
export function expiryOf(engine: string, comment: string): Expiry {
  const [, unit = "", amount] =
    /\bTTL toDateTime\(fetched_at\) \+ toInterval(\w+)\((\d+)\)(?: SETTINGS |$)/.exec(engine) ?? [];
  const seconds = Number(amount) * (SECONDS[unit] ?? 0) || undefined;
  const [, marked, setBy] = MARK.exec(comment) ?? [];
  return { hasTtl: /\bTTL\b/.test(engine), seconds, setBy: Number(marked) === seconds ? setBy : undefined };
}

/**
 * The ALTER TABLE clauses that give the table a pipeline's retention. Throws where they would replace the user's own
 * TTL, or change how long another pipeline's results are kept.
 */
export async function retentionChanges(
  table: Table,
  present: Expiry,
  { pipeline, seconds }: { pipeline: string; seconds: number | undefined },
  writers: () => Promise<string[]>,
): Promise<string[]> {
  if (seconds === present.seconds || (!seconds && !present.setBy)) return [];
  const change = seconds ? `MODIFY TTL toDateTime(fetched_at) + INTERVAL ${seconds} SECOND` : "REMOVE TTL";
  const byHand = `rowcall sql CONFIG 'ALTER TABLE ${table.raw} ${change}'`;
  if (present.hasTtl && !present.setBy)
    throw new UsageError(
      `the table ${table.rawName} has a TTL that rowcall did not set. Remove "retention" to keep that TTL. To replace it, run: ${byHand}`,
    );
  const others = [...new Set([...(await writers()), present.setBy ?? pipeline])].filter((name) => name !== pipeline);
  if (others.length > 0) {
    const kept = present.seconds ? `for ${spellDuration(present.seconds * 1000)}` : "for ever";
    throw new UsageError(
      `the table ${table.rawName} keeps results ${kept}, and is shared with ${others.join(" and ")}. Give this pipeline the same "retention", ` +
        `or its sink another "table". To change it for all of them, change each config, and run: ${byHand}`,
    );
  }
  const mark = seconds ? `rowcall retention ${seconds} s of ${pipeline}` : "";
  return [`COMMENT COLUMN fetched_at ${quoteText(mark)}`, change];
}
