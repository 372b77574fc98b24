import { setTimeout as sleep } from "node:timers/promises";
import type { Catalog, Metadata } from "../../clients/iceberg/metadata.js";
import { type SchemaChange, schemaChangeOf } from "../../clients/iceberg/schema-change.js";
import { applyUpdates } from "../../clients/iceberg/updates.js";
import { backoffMs } from "../../core/clock.js";
import { OutageError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { givenFields } from "./columns.js";
import type { IcebergOptions } from "./options.js";

const MAX_CONFLICTS = 30;
const MAX_OUTAGES = 3;

/**
 * `add_columns`. The schema changes in a commit of its own before any file is written, because the field ids of new
 * columns are certain only then.
 */
export class AddedColumns {
  private pending: { base: Metadata; change: SchemaChange } | undefined;

  constructor(
    private readonly catalog: Catalog,
    private readonly plan: Pick<IcebergOptions, "table" | "add_columns"> & { isCopy: boolean },
    private readonly resultSchema: ResultSchema,
    private readonly log: Log,
  ) {}

  /** The table as `commit` would leave it. Throws a UsageError for a change that Iceberg does not allow. */
  preview(table: Metadata): Metadata {
    const { plan, resultSchema } = this;
    if (!plan.add_columns) return table;
    const change = schemaChangeOf(table, givenFields(resultSchema, plan.isCopy), resultSchema.resultFields);
    this.pending = change && { base: table, change };
    return change ? applyUpdates(table, change.updates) : table;
  }

  /** For `check --connect`. */
  announce(): void {
    if (this.pending) this.report("warn", "a run will change", this.pending.change);
  }

  /** `reload` must load the table and preview it. This returns once a preview needs no change. */
  async commit(reload: () => Promise<unknown>): Promise<void> {
    for (let conflicts = 0, outages = 0; this.pending; ) {
      const { base, change } = this.pending;
      const isCommitted = await this.catalog.commit(base, change.updates).catch((error) => {
        // The commit may have landed all the same. The reload shows that.
        if (error instanceof OutageError && ++outages < MAX_OUTAGES) return false;
        throw error;
      });
      if (isCommitted) this.report("info", "changed", change);
      else await sleep(backoffMs(conflicts + 1, 20, 1000));
      this.pending = undefined;
      await reload();
      if (!this.pending) await this.catalog.settle?.();
      else if (++conflicts === MAX_CONFLICTS) throw new OutageError("other writers keep changing the table first");
    }
  }

  private report(level: "info" | "warn", verb: string, { steps, unfilled }: SchemaChange): void {
    const { table } = this.plan;
    this.log(level, `${verb} the schema of ${table}: ${steps.join(", ")}`);
    if (unfilled.length === 0) return;
    const names = unfilled.map((name) => `"${name}"`).join(", ");
    const advice = "If the source has renamed a column, its old and new values are in two columns";
    this.log("warn", `${table} gets a new column, while the rows have no field for ${names}. ${advice}.`);
  }
}
