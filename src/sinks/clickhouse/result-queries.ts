import { mkdtemp, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { Connection } from "./connection.js";
import { quoteText } from "./sql.js";
import type { Table } from "./table.js";

/** Embedded ClickHouse returns a query's output in one piece, so results are read in pages. */
const PAGE_OFFSETS = 100_000;

const PRINTING = {
  date_time_output_format: "iso",
  output_format_json_quote_64bit_integers: 0,
  output_format_json_quote_denormals: 1,
  output_format_decimal_trailing_zeros: 1,
  output_format_json_escape_forward_slashes: 0,
  format_csv_null_representation: "",
  output_format_pretty_row_numbers: 0,
  output_format_pretty_max_rows: 1_000_000_000,
};

interface Selection {
  columns: string;
  failed?: boolean;
  limit?: number;
}

/** The current results in source order, in one of ClickHouse's formats, a page at a time. */
export async function* printedResults(
  connection: Connection,
  table: Table,
  selection: Selection,
  format: string,
): AsyncGenerator<Readable> {
  // A user with readonly = 1 may not choose how values are printed. Embedded ClickHouse then prints the server's rows.
  const folder = connection.allows(PRINTING) ? undefined : await mkdtemp(join(tmpdir(), "rowcall-results-"));
  let printer: Connection | undefined;
  try {
    printer = folder ? await Connection.open({ folder }) : undefined;
    let pageFormat = format;
    for await (const query of resultQueries(connection, table, selection)) {
      if (printer && folder) {
        const page = join(folder, "page");
        await connection.save(query, "Native", {}, page);
        // An answer with no rows is empty, and names no columns.
        if ((await stat(page)).size === 0) continue;
        const settings = printer.settingsClause({ ...PRINTING, max_threads: 1 });
        yield await printer.stream(`SELECT * FROM file(${quoteText(page)}, Native) ${settings}`, pageFormat);
      } else yield await connection.stream(`${query} ${connection.settingsClause(PRINTING)}`, pageFormat);
      pageFormat = format.replace("WithNames", "");
    }
  } finally {
    await printer?.close();
    if (folder) await rm(folder, { recursive: true, force: true });
  }
}

async function* resultQueries(connection: Connection, table: Table, selection: Selection): AsyncGenerator<string> {
  const { columns, failed, limit } = selection;
  const wanted = failed ? "NOT ok" : "1";
  const query = (range: string): string =>
    `SELECT ${columns} FROM ${table.view} WHERE ${wanted} AND ${range}
     ORDER BY source_partition, source_offset, fetched_at ${limit ? `LIMIT ${limit}` : ""}`;
  const pages = limit
    ? []
    : await connection.column(`SELECT DISTINCT source_partition, intDiv(source_offset, ${PAGE_OFFSETS}) AS page
        FROM ${table.raw} WHERE ${wanted} ORDER BY source_partition, page`);
  if (pages.length === 0) yield query("1");
  for (const line of pages) {
    const [partition, page = 0] = line.split("\t").map(Number);
    const first = page * PAGE_OFFSETS;
    yield query(`source_partition = ${partition} AND source_offset BETWEEN ${first} AND ${first + PAGE_OFFSETS - 1}`);
  }
}
