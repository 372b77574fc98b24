// Protobuf. parse.ts makes the Messages below from .proto text, row-type.ts gives their columns, and decode.ts reads
// their records. protobufjs only parses the text: its decoder takes a value of the wrong wire type without a word.

import type { Json } from "../../core/json.js";
import type { Scalar } from "./scalars.js";

export interface Message {
  /** With its package, and with no leading dot. */
  name: string;
  fields: ProtoField[];
  /** The messages that are declared inside it, in their order. */
  nested: Message[];
}

export interface ProtoField {
  name: string;
  number: number;
  /** For a map, this is a message of a key and a value. */
  of: Scalar | Message;
  label: "single" | "required" | "repeated" | "map";
  oneof: string | undefined;
  /** What a single field is where a record lacks it. */
  absent: Json;
}

export function isMessage(of: Scalar | Message): of is Message {
  return "fields" in of;
}

/**
 * The writer's message, with the names and the added fields of another version of it. Protobuf knows a field by its
 * number, so a renamed field must not look like a new one that has its default.
 */
export function adapted(writer: Message, reader: Message, done = new Map<Message, Message>()): Message {
  const known = done.get(writer);
  if (known) return known;
  const message: Message = { ...writer, fields: [] };
  done.set(writer, message);
  const dropped = writer.fields.filter(({ number }) => !reader.fields.some((field) => field.number === number));
  for (const field of reader.fields) {
    const own =
      writer.fields.find(({ number }) => number === field.number) ?? dropped.find(({ name }) => name === field.name);
    const of = own && isMessage(own.of) && isMessage(field.of) ? adapted(own.of, field.of, done) : own?.of;
    message.fields.push(own && of ? { ...own, of, name: field.name, absent: own.absent ?? field.absent } : field);
  }
  message.fields.push(...dropped.filter(({ name }) => !reader.fields.some((field) => field.name === name)));
  return message;
}
