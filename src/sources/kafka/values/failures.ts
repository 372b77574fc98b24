// What is stored for a value that cannot be decoded, and the hint where it looks like another format.

import { isUtf8 } from "node:buffer";
import { messageOf } from "../../../core/errors.js";
import { mayBeProtobuf } from "../../../formats/protobuf/input.js";
import { type Content, fieldsOf, type Row, readableFields, rowContent } from "../../../rows/row.js";
import type { KafkaOptions } from "../options.js";
import { framingOfHeaders, framingOfValue, storedHeaders } from "./framing.js";

export type Expected = Pick<KafkaOptions, "format" | "registry">;

const OBJECT_START = /^\s*\{\s*["}]/;
const PRINTABLE = /^[\P{Cc}\t\n\r]+$/u;

export function damaged(value: Buffer, reason: string): Content {
  return { text: value.toString("base64"), damage: { reason, base64: true } };
}

/** Bytes that should be a JSON object. What cannot be one is marked as damaged now, so that it can get a hint. */
export function jsonContent(bytes: Buffer): Content {
  const content = rowContent(bytes);
  if (bytes[0] === 0x7b || content.damage || OBJECT_START.test(content.text)) return content;
  try {
    fieldsOf(content as Row);
    return content;
  } catch (error) {
    return { text: content.text, damage: { reason: messageOf(error), base64: false } };
  }
}

/** Adds a hint to a failure, and the headers without which a replay could not decode it. */
export function explained(content: Content, value: Buffer, headers: Buffer | undefined, expected: Expected): Content {
  if (!content.damage) return content;
  const hint = hintFor(value, headers, expected);
  const reason = hint ? `${content.damage.reason.replace(/\.$/, "")}. ${hint}` : content.damage.reason;
  return { ...content, damage: { ...content.damage, reason, headers: storedHeaders(headers) } };
}

function hintFor(value: Buffer, headers: Buffer | undefined, { format, registry }: Expected): string | undefined {
  const inHeader = headers && framingOfHeaders(value, headers);
  // Few registries have given out 16 million ids.
  const framing = inHeader ?? (registry || value[1] === 0 ? framingOfValue(value) : undefined);
  if (framing && registry) return undefined;
  if (framing) {
    const holdsJson = isJsonObject(framing.body);
    const other = holdsJson ? '"format: json"' : '"format: avro" or "format: protobuf"';
    const also = format === "text" || holdsJson !== (format === "json") ? `, and ${other}` : "";
    return `${inHeader ? "A header names its schema in a registry" : "This is the registry's framing"}: set "registry"${also}`;
  }
  const set = (other: string): string => `set "format: ${other}"${registry ? ', and no "registry"' : ""}`;
  if (isJsonObject(value)) return 'It is JSON: set "format: json"';
  if (value.toString("latin1", 0, 4) === "Obj\x01") return "It is a whole Avro file, and a record must hold one row";
  if (value[0] === 0x1f && value[1] === 0x8b) return "It is compressed with gzip, apart from Kafka's own compression";
  if (isUtf8(value) && PRINTABLE.test(value.toString()) && !(value[0] === 0x0a && mayBeProtobuf(value)))
    return format === "json" && isJson(value) ? undefined : `If the topic holds plain text, ${set("text")}`;
  if (value.length === 0) return undefined;
  if (format !== "protobuf" && mayBeProtobuf(value)) return `It looks like Protobuf: ${set("protobuf")}`;
  if (format === "avro" || (format === "protobuf" && mayBeProtobuf(value)))
    return registry ? 'If no value of the topic has one, give "schema" in place of "registry"' : undefined;
  return `If the topic holds Avro, ${set("avro")}`;
}

function isJsonObject(bytes: Buffer): boolean {
  return readableFields(rowContent(bytes) as Row).length > 0;
}

function isJson(bytes: Buffer): boolean {
  try {
    JSON.parse(bytes.toString());
    return true;
  } catch {
    return false;
  }
}
