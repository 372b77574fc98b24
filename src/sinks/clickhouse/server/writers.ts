// A result does not name its pipeline. So that `reset` can tell whether a table on a server is shared, each pipeline that
// stores a result there adds its name to the comment of the column request_id.

import { ClickHouseSink } from "../clickhouse-sink.js";
import type { Connection } from "../connection.js";
import { StatementError } from "../errors.js";
import type { NativePack } from "../native.js";
import { quoteText } from "../sql.js";
import type { Table } from "../table.js";

const PREFIX = "rowcall pipelines ";
/** Stands for the writers of results that are older than the comment. No pipeline has this name. */
export const UNKNOWN_WRITER = "?";

/**
 * The pipelines whose results the table holds. Results that are older than the comment count as those of the pipeline
 * that the table is named for.
 */
export async function writersOf(
  connection: Connection,
  table: Table,
  pipeline: string,
): Promise<{ writers: string[]; comment: string }> {
  const [comment, hasRows] = await connection.onlyRow<[string, number]>(`
    SELECT any(comment), toUInt8((SELECT count() FROM (SELECT 1 FROM ${table.raw} LIMIT 1))) FROM system.columns
    WHERE database = currentDatabase() AND table = ${quoteText(table.rawName)} AND name = 'request_id'`);
  if (!hasRows) return { writers: [], comment };
  if (comment.startsWith(PREFIX)) return { writers: comment.slice(PREFIX.length).split(" "), comment };
  return { writers: [table.name === pipeline ? pipeline : UNKNOWN_WRITER], comment };
}

export class ServerSink extends ClickHouseSink {
  private isNoted = false;

  protected override async writers(pipeline: string): Promise<string[]> {
    const { writers } = await writersOf(this.connection, this.table, pipeline);
    return writers.map((name) => (name === UNKNOWN_WRITER ? "an unnamed pipeline of an earlier release" : name));
  }

  override async store(packs: NativePack[], token: string): Promise<void> {
    if (!this.isNoted && this.run) {
      // A user who may not alter the table can still store results.
      await this.note(this.run.pipeline).catch((error) =>
        error instanceof StatementError ? undefined : Promise.reject(error),
      );
      this.isNoted = true;
    }
    return super.store(packs, token);
  }

  private async note(pipeline: string): Promise<void> {
    const { connection, table } = this;
    const { writers, comment } = await writersOf(connection, table, pipeline);
    // Another pipeline may have added its name, and be about to store the table's first result.
    const named = comment.startsWith(PREFIX) ? comment.slice(PREFIX.length).split(" ") : undefined;
    if (named?.includes(pipeline) || (comment && !named)) return;
    const all = [...new Set([...(named ?? writers), pipeline])].join(" ");
    await connection.run(`ALTER TABLE ${table.raw} COMMENT COLUMN request_id ${quoteText(PREFIX + all)}`);
  }
}
