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

/** The record is sound, but it is another message than the columns are of, or may be. */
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
  function messageNamed(name: string): Message {
    const found = byName.get(name) ?? file.named(name);
    byName.set(name, found);
    return found;
  }

  function messageAt(indexes: number[]): Message {
    const top = file.messages[indexes[0] as number];
    if (top && indexes.length === 1) return top;
    const candidates = indexes
      .slice(1)
      .reduce((outers, at) => outers.flatMap((outer) => nestedAt(outer, at)), top ? [top] : []);
    if (candidates.length === 0)
      throw new Error(`it names the message at ${indexes.slice(0, 10).join(".")}, which the schema lacks`);
    const chosen =
      candidates.length === 1 ? candidates[0] : named && candidates.find((one) => one === messageNamed(named));
    if (chosen) return chosen;
    throw new OtherMessage(
      `the row may be ${candidates.map(({ name }) => name).join(" or ")}, as serializers number the messages beside a map differently. ` +
        'If the topic holds only one of those, set "message" to it',
    );
  }

  return ({ body, message }) => {
    let writer: Message;
    let start = 0;
    if (typeof message === "string") {
      writer = messageNamed(message || named || (file.messages[0] as Message).name);
    } else {
      const input = new ProtoInput(message ?? body);
      writer = messageAt(messageIndexes(input));
      if (!message) start = input.position;
    }
    return (readers.get(writer) ?? readerOf(writer))(body.subarray(start));
  };
}

/**
 * The messages that an index may mean. Protobuf makes a nested message for each map's entries. Confluent's Python
 * serializer counts those, and its Java one does unless it normalizes schemas. A registry may move a `map<>` field in the
 * text, so any of them may have been counted. Where the text declares the entries as messages, the index is exact.
 */
function nestedAt({ fields, nested }: Message, index: number): Message[] {
  const entries = fields.filter(({ label }) => label === "map").map(({ of }) => of as Message);
  const undeclared = entries.filter((entry) => !nested.includes(entry)).length;
  return nested.filter((one, at) => at <= index && at >= index - undeclared && !entries.includes(one));
}
