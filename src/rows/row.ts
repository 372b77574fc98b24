import { isUtf8 } from "node:buffer";
import { messageOf, RowError } from "../core/errors.js";
import { isObject, type Json, type JsonObject } from "../core/json.js";
import { shapedJsonParser } from "../core/shaped-json.js";
import type { RecordType } from "../types/type.js";

/** A row as read. It stays text until its call starts, which keeps waiting rows small. */
export interface Row {
  offset: number;
  /** What tells this row from another with the same partition, offset and content. */
  stamp: string;
  /** A record's timestamp, in milliseconds. */
  time?: number;
  /** The source's own ordering key, if it has one. */
  key: string | undefined;
  /** JSON, unless the row is damaged. */
  text: string;
  /** Goes into the request_id in place of `text`, where the same record may be read as another text later. */
  identity?: string;
  /** `headers` has the record's headers that name its schema, in base64. A replay gives them back to the decoder. */
  damage?: { reason: string; base64: boolean; tooLarge?: boolean; headers?: string };
  /** What `coerce` gives for it, where the source has that at hand. */
  typed?: { schema: RecordType; values: JsonObject };
  /** Its request_id, for a row that has had a result. */
  id?: string;
  /** The row may have had no value for `id` when it got that request_id. If it has one now, that decides. */
  isIdTentative?: boolean;
  /** The W3C trace headers that came with it. */
  trace?: Record<string, string>;
  /** The row's file, where the source has several. */
  file?: string;
  /** Where a user finds the row in a file. */
  line?: number;
  /** What expressions read as `record`, beside the partition, the offset and the line. */
  record?: JsonObject;
}

export type Content = Pick<Row, "text" | "identity" | "damage" | "typed">;

export const MAX_ROW_BYTES = 16 << 20;

/** Bytes that should be JSON. Where they are not even text, they are kept as base64. */
export function rowContent(bytes: Buffer): Content {
  if (!isUtf8(bytes))
    return { text: bytes.toString("base64"), damage: { reason: "the row is not UTF-8 text", base64: true } };
  const text = bytes.toString();
  return { text: text.charCodeAt(0) === 0xfeff ? text.slice(1) : text };
}

export function withinLimit(content: Content): Content {
  const { text, damage } = content;
  return text.length <= MAX_ROW_BYTES ? content : tooLarge(text, damage?.base64 ? "base64" : "utf8");
}

/** A row that is too large fails, and keeps only its start. */
export function tooLarge(text: string, encoding: BufferEncoding): Content {
  const reason = `the row is larger than ${MAX_ROW_BYTES >> 20} MB`;
  return {
    text: Buffer.from(text.slice(0, 4096), encoding).toString("base64"),
    damage: { reason, base64: true, tooLarge: true },
  };
}

/** Empty for a row that will fail. */
export function readableFields(row: Row): JsonObject[] {
  try {
    return [fieldsOf(row)];
  } catch {
    return [];
  }
}

const parseRow = shapedJsonParser();

export function fieldsOf(row: Row): JsonObject {
  if (row.damage) throw new RowError(row.damage.tooLarge ? "too_large" : "decode", row.damage.reason);
  if (row.text === "") throw new RowError("decode", "the row is empty");
  let value: Json;
  try {
    value = parseRow(row.text);
  } catch (error) {
    throw new RowError("decode", `the row is not JSON: ${messageOf(error)}`);
  }
  if (!isObject(value)) throw new RowError("decode", "the row is not a JSON object");
  return value;
}
