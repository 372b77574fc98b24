// What expressions read as `record`, and how a result keeps enough of it and of its responses to compute them again.

import { isObject, type Json, type JsonObject, parseJson, printJson } from "../core/json.js";
import type { Read } from "../expr/expression.js";
import type { Result } from "./result.js";
import type { Row } from "./row.js";

export const RECORD_KEYS = ["key", "headers", "timestamp", "topic", "partition", "offset", "file", "line"];
export const RESPONSE_KEYS = ["status", "headers", "text", "body"];

/** A result's `context`: what expressions read, and no other field of a result holds. */
export type Context = {
  record?: JsonObject;
  /** The parts of `record` that were read. Without this list, a header that was missing would look like one that was not kept. */
  kept?: string[];
  /** Of a record that did not decode: the headers that name its schema, in base64. */
  schemaHeaders?: string;
  /** In a list of requests: the status and the headers of each earlier response. */
  responses?: Record<string, { status: number; headers: Record<string, string> }>;
};

export function contextOf({ context }: Pick<Result, "context">): Context {
  return context ? (parseJson(context) as Context) : {};
}

export function printContext(context: Context): string {
  return printJson(context as JsonObject);
}

/** A row that comes from a result, and so has only the parts of its `record` that were kept. */
type StoredRow = Row & Pick<Context, "kept">;

export function keptIn({ record = {}, kept }: Context): Pick<StoredRow, "record" | "kept"> {
  return { record, kept: kept ?? Object.keys(record) };
}

/** The row that a result was made from. */
export function rowOfResult(result: Pick<Result, "request_id" | "source_offset" | "input" | "context">): Row {
  const { request_id: id, source_offset: offset, input: text } = result;
  return { id, offset, text, stamp: "", key: undefined, ...keptIn(contextOf(result)) };
}

/** The parts of `record` at `reads`, such as "key", "headers" and "headers.tenant". */
export function recordParts(reads: Read[]): string[] {
  const parts = reads.flatMap(({ path: [name, key, header] }) => {
    if (name !== "record") return [];
    return key === "headers" && header !== undefined ? `headers.${header}` : (key ?? RECORD_KEYS);
  });
  return [...new Set(parts)];
}

/** Those of `parts` that a row has. A result has its partition and its offset in any case. */
export function partsIn({ kept }: StoredRow, parts: string[]): string[] {
  if (!kept) return parts;
  return parts.filter((part) => [...kept, "partition", "offset"].some((one) => one === part || one === keyOf(part)));
}

function keyOf(part: string): string {
  return part.split(".", 1)[0] as string;
}

/** Gives only the values of `parts`, because results store them. */
export function recordReader(parts: string[]): (partition: number, row: Row) => JsonObject {
  const keys = RECORD_KEYS.filter((key) => parts.some((part) => keyOf(part) === key));
  const isWanted = ([name]: [string, Json]): boolean => parts.includes("headers") || parts.includes(`headers.${name}`);
  return (partition, { offset, line, record }) => {
    const all: Partial<JsonObject> = { partition, offset, line, ...record };
    if (isObject(all.headers)) all.headers = Object.fromEntries(Object.entries(all.headers).filter(isWanted));
    const wanted: JsonObject = {};
    for (const key of keys) if (all[key] !== undefined) wanted[key] = all[key];
    return wanted;
  };
}
