// A reset deletes what a pipeline has stored. Each source and sink takes its own inventory. This file gives the order.

import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Deletion, Inventory } from "../clients/inventory.js";
import { FatalError, messageOf, OutageError, UsageError } from "../core/errors.js";
import type { Log } from "../core/runtime.js";
import { answersFolder } from "./answer-log.js";
import { limitsFolder, type Plan } from "./plan.js";

export class Reset {
  private constructor(
    private readonly plan: Plan,
    private readonly inventories: Inventory[],
  ) {}

  /**
   * Deletes nothing, and throws if any part cannot be reset. The answer log goes first, since a run would store its
   * answers again. The source's position is next, since a run never reads the rows below it.
   * The leading sink goes last, since a run would fill it again from any sink that still had results.
   */
  static async plan(plan: Plan, log: Log): Promise<Reset> {
    const { source, sinks, report } = plan;
    const reset = new Reset(plan, []);
    const takeReports = async (): Promise<Inventory | undefined> =>
      report && (await import("../report/inventory.js")).reportsInventory(report);
    // The leader is asked first. If it is embedded, that keeps out any run from here on.
    const parts = [
      ...sinks.map(({ description, inventory }) => ({ description, take: inventory ?? unable(description) })),
      { description: "the reports", take: takeReports },
      { description: `the ${source.noun}`, take: source.inventory },
      { description: "the answer log", take: async () => answersInventory(plan) },
    ];
    for (const { description, take } of parts) {
      try {
        const inventory = await take?.(log);
        if (inventory) reset.inventories.unshift(inventory);
      } catch (error) {
        await reset.close();
        if (error instanceof FatalError) throw error;
        throw new FatalError(
          `cannot ${error instanceof OutageError ? "reach" : "read"} ${description}: ${messageOf(error)}`,
        );
      }
    }
    return reset;
  }

  get deletions(): Deletion[] {
    return this.inventories.flatMap(({ deletions }) => deletions);
  }

  get kept(): string[] {
    const counts = limitsFolder(this.plan);
    const limits = existsSync(counts)
      ? [`what the rate limits have spent, in ${counts}, since the API still counts it`]
      : [];
    return [...this.inventories.flatMap(({ kept }) => kept), ...limits];
  }

  /** From the first deletion until the last, a note in the data folder turns runs away. */
  async run(): Promise<void> {
    const { deletions } = this;
    const note = noteOf(this.plan);
    if (deletions.length > 0) writeNote(note);
    for (const { what, run } of deletions) {
      await run().catch((error) => {
        const why = messageOf(error).replace(/\.$/, "");
        throw new FatalError(`cannot delete ${what}: ${why}. The reset is not finished. Run it again.`);
      });
    }
    if (existsSync(note)) rmSync(note);
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.inventories.map(async (inventory) => inventory.close?.()));
  }
}

/** A run after half a reset would keep the results that are left, and copy them to the sinks that were emptied. */
export function checkNoResetIsUnfinished(plan: Plan): void {
  const note = noteOf(plan);
  if (existsSync(note))
    throw new FatalError(
      `a reset of ${plan.name} has not finished. Run "rowcall reset CONFIG" again. Or, to go on with the results that are left, remove ${note}.`,
    );
}

function answersInventory(plan: Plan): Inventory | undefined {
  const folder = answersFolder(plan);
  const run = async (): Promise<void> => rmSync(folder, { recursive: true, force: true });
  return existsSync(folder) ? { deletions: [{ what: `the answer log in ${folder}`, run }], kept: [] } : undefined;
}

/** No pipeline's name has a plus in it, so this is no pipeline's folder. */
function noteOf({ name, dataFolder }: Plan): string {
  return join(dataFolder, `${name}+reset`);
}

function writeNote(path: string): void {
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, "", { flush: true });
  } catch {
    // A pipeline on servers needs no data folder. The order of the deletions still keeps every row from being lost.
  }
}

function unable(description: string): () => never {
  return () => {
    throw new UsageError(`reset does not know how to delete ${description}`);
  };
}
