// How a record names its schema: in the first bytes of its value, or in a header.

import { FRAME_BYTES, type SchemaId } from "../../../clients/kafka/registry/registry.js";
import { WireReader } from "../../../clients/kafka/wire-reader.js";
import type { ProtoInput } from "../../../formats/protobuf/input.js";
import { uuidJson } from "../../../types/row-text.js";

const CONFLUENT = "__value_schema_id";
const GLOBAL_ID = "apicurio.value.globalId";
const CONTENT_ID = "apicurio.value.contentId";
const MESSAGE_NAME = "apicurio.protobuf.type";
const NAMES = [CONFLUENT, GLOBAL_ID, CONTENT_ID, MESSAGE_NAME];
const GUID_FRAME_BYTES = 17;

export interface Framing {
  id: SchemaId;
  /** The value, after its schema's id. */
  body: Buffer;
  /** Which Protobuf message it is, if a header says so: Confluent's indexes, or a name, which may be empty. */
  message?: Buffer | string;
}

/** Confluent's wire format. */
export function framingOfValue(value: Buffer): Framing | undefined {
  if (value.length < FRAME_BYTES || value[0] !== 0) return undefined;
  return { id: value.readUInt32BE(1), body: value.subarray(FRAME_BYTES) };
}

export function framingOfHeaders(body: Buffer, headers: Buffer): Framing | undefined {
  const found = schemaHeaders(headers);
  if (found.length === 0) return undefined;
  const [own, globalId, contentId, name] = NAMES.map((wanted) => found.findLast((one) => one.name === wanted)?.value);
  if (own?.[0] === 1 && own.length >= GUID_FRAME_BYTES) {
    const guid = uuidJson(own.subarray(1, GUID_FRAME_BYTES)).slice(1, -1);
    return { id: `guid ${guid}`, body, message: own.subarray(GUID_FRAME_BYTES) };
  }
  const framing = own && framingOfValue(own);
  if (framing) return { id: framing.id, body, message: framing.body };
  const [global, content, message] = [numberOf(globalId), numberOf(contentId), String(name ?? "")];
  if (content !== undefined) return { id: content, body, message };
  return global === undefined ? undefined : { id: `globalId ${global}`, body, message };
}

/** Apicurio 2 writes an id as 8 bytes, and Apicurio 3 as 4. */
function numberOf(bytes: Buffer | null | undefined): number | undefined {
  if (bytes?.length === 8) return Number(bytes.readBigUInt64BE());
  return bytes?.length === 4 ? bytes.readUInt32BE() : undefined;
}

/** The headers that name a schema, in the form of a batch and in base64. Other headers may hold secrets. */
export function storedHeaders(headers: Buffer | undefined): string | undefined {
  const found = headers ? schemaHeaders(headers).slice(-8) : [];
  if (found.length === 0) return undefined;
  // The count is a zigzag varint.
  return Buffer.concat([Buffer.of(2 * found.length), ...found.map(({ whole }) => whole)]).toString("base64");
}

function schemaHeaders(headers: Buffer): { name: string; value: Buffer | null; whole: Buffer }[] {
  const reader = new WireReader(headers);
  const found = [];
  for (let count = reader.varint(); count > 0; count--) {
    const start = reader.position;
    const name = reader.latin1(reader.varint()) ?? "";
    const length = reader.varint();
    if (!NAMES.includes(name)) reader.advance(Math.max(0, length));
    else found.push({ name, value: reader.bytes(length), whole: headers.subarray(start, reader.position) });
  }
  return found;
}

/** Reads the path to a message in its .proto file: its place among the top-level messages, then among the nested. */
export function messageIndexes(input: ProtoInput): number[] {
  const indexes: number[] = [];
  for (let left = input.sint32(); left > 0; left--) indexes.push(input.sint32());
  return indexes.length > 0 ? indexes : [0];
}
