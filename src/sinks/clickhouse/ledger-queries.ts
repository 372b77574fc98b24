import { groupedBy } from "../../core/grouped.js";
import { coalesce } from "../../streams/coalesce.js";
import type { Ledger, Queryable, RowRef, WantedRequests } from "../sink.js";
import { StoredVersions } from "../stored-versions.js";
import { REQUEST_LINE } from "./table.js";

/** Keeps a query well under the server's default limit of 256 KiB. */
export const ROWS_PER_QUERY = 4000;
/** No topic or table has so many partitions, so such a number is a file's. A folder may have thousands, which share their queries. */
const FILE_PARTITIONS = 1 << 20;
const SHARED = { files: 256, rows: ROWS_PER_QUERY / 2 };

interface Lookup {
  /** The SQL for one result's line. */
  fields: string;
  partition: number;
  rows: RowRef[];
}

/** The queries that say which rows the table holds. */
export class LedgerQueries implements Ledger {
  /** Reading the URLs slows a lookup, so that begins only when a result needs it. */
  private hasResultsWithoutHash = false;

  constructor(private readonly sink: Queryable) {}

  async highestOffset(partition: number): Promise<number> {
    if (partition >= FILE_PARTITIONS) return this.highestOfFile(partition);
    const query = `SELECT source_offset FROM ${this.sink.table.raw} WHERE source_partition = ${partition}
      ORDER BY source_partition DESC, source_offset DESC LIMIT 1`;
    const [offset] = await this.sink.connection.onlyRow(`SELECT ifNull(maxOrNull(source_offset), -1) FROM (${query})`);
    return Number(offset);
  }

  async storedVersions(partition: number, rows: RowRef[], requests?: WantedRequests): Promise<StoredVersions> {
    const stored = new StoredVersions();
    const withLines = this.hasResultsWithoutHash;
    for (const part of this.sink.table.identity === "position" && isDense(rows) ? [rows] : inParts(rows)) {
      // A dry run may ask a table of format 1, which has no revision.
      const fields = `request_id, ' ', toString(toUInt8(ok)), ' ', toString(${this.sink.selected("revision")}), ${this.requestField(requests, withLines)}`;
      const lookup = { fields, partition, rows: part };
      const isShared = partition >= FILE_PARTITIONS && part.length < SHARED.rows;
      const lines = await (isShared ? this.linesOfFile(lookup) : this.linesOf(lookup));
      if (requests && !withLines && lines.includes(" ?")) {
        this.hasResultsWithoutHash = true;
        return this.storedVersions(partition, rows, requests);
      }
      for (const line of lines ? lines.split("\n") : []) {
        const gap = line.indexOf(" ");
        const end = line.indexOf(" ", gap + 3);
        stored.note(line.slice(0, gap), {
          ok: line[gap + 1] === "1",
          revision: Number(line.slice(gap + 3, end)),
          requestHash: line[end + 1] === "#" ? line.slice(end + 2) : undefined,
          requestLine: line[end + 1] === "?" ? line.slice(end + 2) : undefined,
        });
      }
    }
    return stored;
  }

  /** A space, and then "#" and the hash, or "?" and the method and URL, or nothing. */
  private requestField(wanted: WantedRequests | undefined, withLines: boolean): string {
    if (!wanted) return "' '";
    const hash = this.sink.selected("_rowcall_request");
    const isOfConfig = wanted.unlessOf ? `startsWith(${hash}, '${wanted.unlessOf}')` : "0";
    const isNew = wanted.unlessSince ? `toUnixTimestamp64Milli(fetched_at) >= ${wanted.unlessSince}` : "0";
    return `multiIf(${isOfConfig} OR ${isNew}, ' ', ${hash} != '', concat(' #', ${hash}), concat(' ?', ${withLines ? REQUEST_LINE : "''"}))`;
  }

  private async linesOf({ fields, partition, rows }: Lookup): Promise<string> {
    const [lines] = await this.sink.connection.onlyRow<
      [string]
    >(`SELECT arrayStringConcat(groupArray(concat(${fields})), '\\n')
      FROM ${this.sink.table.raw} WHERE ${this.condition(partition, rows)}`);
    return lines;
  }

  private readonly highestOfFile = coalesce(
    async (partitions: number[]): Promise<number[]> => {
      const [pairs] = await this.sink.connection.onlyRow<
        [[string, string][]]
      >(`SELECT groupArray([toInt64(part), highest])
        FROM (SELECT source_partition AS part, max(source_offset) AS highest FROM ${this.sink.table.raw}
          WHERE source_partition IN (${partitions}) GROUP BY part)`);
      const highest = new Map(pairs.map(([partition, offset]) => [Number(partition), Number(offset)]));
      return partitions.map((partition) => highest.get(partition) ?? -1);
    },
    () => 1 / SHARED.files,
  );

  private readonly linesOfFile = coalesce(
    async (all: Lookup[]): Promise<string[]> => {
      const isById = this.sink.table.identity === "id";
      const answers = new Map<Lookup, string>();
      for (const [fields, lookups] of groupedBy(all, (lookup) => lookup.fields)) {
        const rows = lookups.flatMap((lookup) => lookup.rows);
        const places = lookups.flatMap(({ partition, rows: own }) =>
          own.map(({ offset }) => `(${partition},${offset})`),
        );
        const where = isById ? this.condition(0, rows) : `(source_partition, source_offset) IN (${places})`;
        const [found] = await this.sink.connection.onlyRow<[string[][]]>(`SELECT
          groupArray([${isById ? "request_id" : "toString(source_partition)"}, concat(${fields})]) FROM ${this.sink.table.raw} WHERE ${where}`);
        const byKey = groupedBy(found, ([key]) => key);
        for (const lookup of lookups) {
          const keys = isById ? lookup.rows.map(({ id }) => id) : [String(lookup.partition)];
          answers.set(lookup, keys.flatMap((key) => byKey.get(key)?.map(([, line]) => line) ?? []).join("\n"));
        }
      }
      return all.map((lookup) => answers.get(lookup) ?? "");
    },
    ({ rows }) => Math.max(1 / SHARED.files, rows.length / SHARED.rows),
  );

  /** Selects these rows, and perhaps others. */
  condition(partition: number, rows: RowRef[]): string {
    if (this.sink.table.identity === "id") return hasIdOf(rows);
    const offsets = isDense(rows)
      ? `BETWEEN ${rows[0]?.offset} AND ${rows.at(-1)?.offset}`
      : `IN (${rows.map(({ offset }) => offset).join()})`;
    return `source_partition = ${partition} AND source_offset ${offsets}`;
  }
}

export function hasIdOf(rows: RowRef[]): string {
  return `request_id IN ('${rows.map(({ id }) => id).join("','")}')`;
}

/** Whether a range from the first offset to the last holds few other rows. */
function isDense(rows: RowRef[]): boolean {
  return (rows.at(-1)?.offset ?? 0) - (rows[0]?.offset ?? 0) < rows.length * 1.1;
}

export function* inParts(rows: RowRef[]): Generator<RowRef[]> {
  for (let start = 0; start < rows.length; start += ROWS_PER_QUERY) yield rows.slice(start, start + ROWS_PER_QUERY);
}
