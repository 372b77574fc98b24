import { type StoredSchema, UnusableSchema } from "../../../clients/kafka/registry/registry.js";
import { messageOf } from "../../../core/errors.js";
import { asProtoText } from "../../../formats/protobuf/descriptor.js";
import { type ProtoFile, parseProto } from "../../../formats/protobuf/parse.js";
import { recordMessages, rowType } from "../../../formats/protobuf/row-type.js";
import { mergedEvents } from "../../../types/event-types.js";
import { parseTopicSchema } from "../../../types/schema.js";
import type { RecordType } from "../../../types/type.js";

const FORMAT_NAMES: Record<string, string | undefined> = { AVRO: "avro", PROTOBUF: "protobuf", JSON: "json" };

/** A schema from the registry. JSON is read without its schema, so then neither is set. */
export interface WriterSchema {
  id: number | undefined;
  avro?: RecordType;
  proto?: ProtoFile;
}

export function parseStored({ id, type, text, references }: StoredSchema, format: string): WriterSchema {
  const own = type === undefined ? format : FORMAT_NAMES[type];
  if (own !== format)
    throw new UnusableSchema(`it is ${type}, and "format" is ${format}${own ? `. Set "format: ${own}"` : ""}`);
  return usable(() => {
    if (format === "avro")
      return {
        id,
        avro: parseTopicSchema(
          text,
          references.map((one) => one.text),
        ),
      };
    if (format !== "protobuf") return { id };
    const find = (name: string) => {
      const found = references.findLast((one) => one.name === name);
      return found && { name, text: asProtoText(found.text) };
    };
    return { id, proto: parseProto({ name: "", text: asProtoText(text) }, find) };
  });
}

/** The columns for records of these schemas. `message` chooses one message of a .proto file. */
export function columnsOf(schemas: WriterSchema[], message: string | undefined): RecordType | undefined {
  const messages = usable(() => schemas.flatMap(({ proto }) => (proto ? recordMessages(proto, message) : [])));
  if (messages.length > 0) return rowType(messages);
  const records = schemas.flatMap(({ avro }) => avro ?? []);
  return records.length > 1 ? mergedEvents(records.flatMap((one) => one.events ?? one)) : records[0];
}

function usable<T>(parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw new UnusableSchema(messageOf(error));
  }
}
