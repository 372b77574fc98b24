import { isDeepStrictEqual } from "node:util";
import { messageDecoder, type OnUnknownField } from "../../../formats/protobuf/decode.js";
import { ProtoInput } from "../../../formats/protobuf/input.js";
import { adapted, type Message } from "../../../formats/protobuf/message.js";
import type { ProtoFile } from "../../../formats/protobuf/parse.js";
import { messagesOf, rowType } from "../../../formats/protobuf/row-type.js";
import type { Content } from "../../../rows/row.js";
import type { RecordType } from "../../../types/type.js";
import { type Framing, messageIndexes } from "./framing.js";
import { type Reader, withTypeName } from "./readers.js";

/** The record is sound, and the columns are of another message. */
export class OtherMessage extends Error {}

export interface ProtoColumns {
  schema: RecordType | undefined;
  /** The config's "message". */
  message: string | undefined;
  hasTypeName: boolean;
  /** Whether rows are checked against `schema`. */
  isChecked: boolean;
}

/** Reads the records of one .proto file of a registry. Each record says which of the file's messages it is. */
export function protoReader(
  file: ProtoFile,
  { schema, message: named, hasTypeName, isChecked }: ProtoColumns,
  onUnknown: OnUnknownField,
): (framing: Framing) => Content {
  const expected = messagesOf(schema);
  const readers = new Map<Message, Reader>();

  function readerOf(writer: Message): Reader {
    const newer = expected?.find(({ name }) => name === writer.name);
    // Every field has a default, so any message would seem to fit the columns.
    if (isChecked && expected && !newer && !hasTypeName) {
      const wayOut = named
        ? 'Without "message", rows may be of several types'
        : 'If the topic holds those, set "message"';
      throw new OtherMessage(`the row is a ${writer.name}, and the columns are of ${expected[0]?.name}. ${wayOut}`);
    }
    const message = newer ? adapted(writer, newer) : writer;
    const isOwn = isDeepStrictEqual(rowType([message]), schema);
    const decode = messageDecoder(message, isOwn ? schema : undefined, onUnknown);
    const read = hasTypeName ? withTypeName(decode, writer.name) : decode;
    readers.set(writer, read);
    return read;
  }

  const byName = new Map<string, Message>();
  return ({ body, message }) => {
    let writer: Message | undefined;
    let start = 0;
    if (typeof message === "string") {
      writer = byName.get(message) ?? file.named(message || named || (file.messages[0] as Message).name);
      byName.set(message, writer);
    } else {
      const input = new ProtoInput(message ?? body);
      const indexes = messageIndexes(input);
      writer = indexes.reduce<Pick<Message, "nested"> | undefined>((outer, at) => outer?.nested[at], {
        nested: file.messages,
      }) as Message | undefined;
      if (!writer) throw new Error(`it names the message at ${indexes.slice(0, 10).join(".")}, which the schema lacks`);
      if (!message) start = input.position;
    }
    return (readers.get(writer) ?? readerOf(writer))(body.subarray(start));
  };
}
