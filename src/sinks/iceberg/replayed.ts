import { UsageError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import type { Result } from "../../rows/result.js";
import type { RowRef } from "../sink.js";
import type { FailedRowsOf } from "../spec.js";
import type { LatestLoad } from "./checkpoint.js";
import type { IcebergOptions } from "./options.js";

export interface ReplayedPlan extends Pick<IcebergOptions, "table" | "strategy"> {
  /** Set in a replay, which adds only the results of this revision or a later one. */
  revision?: number;
  /** Under `refresh`, a result is always that of its id's latest row. */
  refreshes?: boolean | undefined;
  /** An unfinished load goes on with the ranges that it has staged. */
  resumesRanges?: boolean;
  /** Whether offsets are read times in microseconds, which show a result's load. */
  hasTimedOffsets: boolean;
  /** Set when replaying a file's failures. */
  failedRowsOf?: FailedRowsOf;
}

/** Above every file offset, and still an exact number after 48 bits are added. */
const EARLIER_PLACES = 2 ** 48;

/** Decides how replayed results change a table, which may have had newer loads since. */
export class Replayed {
  private constructor(
    private readonly plan: ReplayedPlan,
    private readonly latest: LatestLoad | undefined,
    private readonly offsets: Map<string, number> | undefined,
    private readonly log: Log,
  ) {}

  static async open(plan: ReplayedPlan, latest: LatestLoad | undefined, log: Log): Promise<Replayed> {
    // An overwrite may be waiting for this very replay, and its next load brings every row anyway.
    if (plan.refreshes && plan.resumesRanges && plan.strategy !== "insert_overwrite" && latest?.published === false)
      throw new UsageError(
        `the load of ${plan.table} is unfinished, and its rows would replace this replay's results. Finish it with "rowcall run" first.`,
      );
    return new Replayed(plan, latest, latest && (await plan.failedRowsOf?.(latest)), log);
  }

  /** A row's number in the checkpoint. File versions share offsets, so rows of earlier versions use their id. */
  placeOf({ id, offset }: RowRef): number {
    if (!this.offsets) return offset;
    return this.offsets.get(id) ?? EARLIER_PLACES + Number.parseInt(id.slice(0, 12), 16);
  }

  /** `usual` results follow the strategy. `ifAbsent` results are added only if no row has their key. */
  sort(results: Result[]): { usual: Result[]; ifAbsent: Result[] } {
    const { plan, latest, log } = this;
    const { table, strategy } = plan;
    const own = results.filter(({ revision }) => revision >= (plan.revision ?? 0));
    if (strategy === "append" || (plan.refreshes && strategy === "merge_upsert")) return { usual: own, ifAbsent: [] };
    if (strategy === "insert_overwrite" && latest?.published === false) {
      if (own.length > 0) log("warn", `${own.length} results wait for "rowcall run" to finish the load of ${table}`);
      return { usual: [], ifAbsent: [] };
    }
    const usual = own.filter((result) => !this.isEarlier(result));
    const earlier = own.filter((result) => this.isEarlier(result));
    // A table load or an overwrite has every row, but a merged file may hold only the day's changes.
    const isAdded = !!this.offsets && strategy !== "insert_overwrite";
    const fate = isAdded ? "replace no row" : "stay out";
    if (earlier.length > 0) log("warn", `${earlier.length} results are of an earlier load, and ${fate} of ${table}`);
    return { usual, ifAbsent: isAdded ? earlier : [] };
  }

  private isEarlier({ request_id, source_offset }: Result): boolean {
    if (this.offsets) return !this.offsets.has(request_id);
    return this.plan.hasTimedOffsets && source_offset < (this.latest?.startedAt ?? 0) * 1000;
  }
}
