// Readers for a value's bytes, without any framing. Each throws where the bytes are not of its schema.

import type { Log } from "../../../core/runtime.js";
import { decode } from "../../../formats/avro/decode.js";
import { rowDecoder } from "../../../formats/avro/decode-row.js";
import { AvroInput } from "../../../formats/avro/input.js";
import type { OnUnknownField } from "../../../formats/protobuf/decode.js";
import type { Content } from "../../../rows/row.js";
import { eventOf, TYPE_FIELD } from "../../../types/event-types.js";
import type { RecordType } from "../../../types/type.js";

export type Reader = (bytes: Buffer) => Content;

const MAX_WARNINGS = 10;

/** `mayBeOlder` is as for `rowDecoder`. */
export function avroReader(schema: RecordType, mayBeOlder: boolean): Reader {
  if (!schema.events) return rowDecoder(schema, mayBeOlder);
  const readers = schema.events.map(eventOf).map((event) => {
    if (!event) return undefined;
    const read: Reader = event.fields.length > 0 ? rowDecoder(event, mayBeOlder) : (bytes) => emptyRow(event, bytes);
    return withTypeName(read, event.name);
  });
  return (bytes) => {
    const input = new AvroInput(bytes);
    const branch = input.int();
    const read = readers[branch];
    if (!read) throw new Error(`branch ${branch} of its union is no record`);
    return read(bytes.subarray(input.position));
  };
}

function emptyRow(event: RecordType, bytes: Buffer): Content {
  if (bytes.length > 0) throw new Error(`${bytes.length} bytes are left over after its last field`);
  return { text: decode(event, new AvroInput(bytes)) };
}

/** Adds the name of the event type to each row. The request_id does not change when a topic gains a second type. */
export function withTypeName(read: Reader, name: string | undefined): Reader {
  const start = `{"${TYPE_FIELD}":${JSON.stringify(name ?? null)}`;
  return (bytes) => {
    const { text, identity = text } = read(bytes);
    return { text: text === "{}" ? `${start}}` : `${start},${text.slice(1)}`, identity };
  };
}

export function unknownFieldWarner(log: Log): OnUnknownField {
  const warned = new Set<string>();
  let last = { message: "", number: 0 };
  return (message, number) => {
    if (warned.size >= MAX_WARNINGS || (last.number === number && last.message === message)) return;
    last = { message, number };
    const field = `field ${number} of ${message}`;
    if (warned.has(field)) return;
    warned.add(field);
    log("warn", `records have ${field}, which the schema lacks. Rows leave it out until the .proto has it`);
  };
}
