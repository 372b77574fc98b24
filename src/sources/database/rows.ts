import { hash } from "node:crypto";
import { FatalError } from "../../core/errors.js";
import type { JsonObject } from "../../core/json.js";
import { type Row, withinLimit } from "../../rows/row.js";
import { cellReader, identityText, valueText } from "./cells.js";
import type { Cell } from "./dialect.js";
import type { SourceTable } from "./table.js";

/** Each takes about 100 bytes. */
const MAX_KEYLESS_ROWS = 1_000_000;

interface RowOptions {
  /** Makes a request_id from a row's identity within its load. Undefined if the pipeline has its own `id`. */
  idOf?(identity: string): string;
  /** Rows go to a sink as their values alone, and need no text. */
  isDirectCopy: boolean;
  /** Each version of a row has an identity of its own. */
  isVersioned?: boolean;
  /** Whether columns that are read, but are not part of the row, go into its identity. */
  hashesUnchosen?: boolean;
}

/** Makes the rows for one read of a range. Row order differs between reads, so the key identifies a row. */
export function rowMaker(
  table: SourceTable,
  { idOf, isDirectCopy, isVersioned, hashesUnchosen }: RowOptions,
): (cells: Cell[], offset: number) => Row {
  const { chosen, selected, schema } = table;
  const readers = chosen.map(cellReader);
  const names = chosen.map(({ name }) => name);
  const labels = names.map((name, at) => `${at ? "," : "{"}${JSON.stringify(name)}:`);
  const blank: JsonObject = JSON.parse(`${labels.join("null")}null}`);
  const keyIndexes = selected.flatMap(({ isKey }, at) => (isKey ? at : []));
  const hasUnchosen = hashesUnchosen && selected.length > chosen.length;
  const seen = new Map<string, number>();

  const identityOf = (cells: Cell[], values: JsonObject, text: string): string => {
    if (keyIndexes.length > 0 && !isVersioned) return JSON.stringify(keyIndexes.map((at) => cells[at]));
    const unchosen = hasUnchosen ? JSON.stringify(cells.slice(chosen.length, selected.length)) : "";
    if (keyIndexes.length > 0) return text + unchosen;
    const digest = hash("sha256", identityText(chosen, values, text) + unchosen, "base64");
    seen.set(digest, (seen.get(digest) ?? 0) + 1);
    if (seen.size <= MAX_KEYLESS_ROWS) return `${digest} ${seen.get(digest)}`;
    const wayOut = 'Name the columns that identify a row in "id", or split it into smaller ranges.';
    throw new FatalError(`${table.name} has no primary key, and a range of over ${MAX_KEYLESS_ROWS} rows. ${wayOut}`);
  };

  return (cells, offset) => {
    const values = { ...blank };
    let reason: string | undefined;
    for (let at = 0; at < readers.length; at++) {
      const cell = cells[at] ?? null;
      const value = cell === null ? null : readers[at]?.(cell);
      if (value === undefined)
        reason ??= `the column "${names[at]}" holds ${cell}, which is no value of its type elsewhere`;
      values[names[at] as string] = value === undefined ? String(cell) : value;
    }
    if (isDirectCopy && !reason)
      return { offset, stamp: "", key: undefined, text: "", id: "", typed: { schema, values } };
    const members = chosen.map(
      ({ name, type }, at) =>
        labels[at] + (reason ? JSON.stringify(values[name]) : valueText(type, values[name] ?? null)),
    );
    const text = `${members.join("")}}`;
    const content = withinLimit({ text, damage: reason === undefined ? undefined : { reason, base64: false } });
    return { offset, stamp: "", key: undefined, ...content, id: idOf?.(identityOf(cells, values, text)) };
  };
}
