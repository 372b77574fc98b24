import { resolve } from "node:path";
import { readProto } from "../../../formats/protobuf/proto-file.js";
import { parseTopicSchema, readingSchema } from "../../../types/schema.js";
import { type RecordType, recordOf } from "../../../types/type.js";
import { isProtoFile, type KafkaOptions } from "../options.js";

/** The schema that the config gives a topic's rows, if any. */
export function declaredSchema(
  { format, schema, message, registry }: KafkaOptions,
  baseDir: string,
): RecordType | undefined {
  if (format === "text")
    return recordOf([{ name: "value", type: { kind: "string" }, aliases: [], default: undefined }], "Text");
  if (schema === undefined) return undefined;
  const path = resolve(baseDir, schema);
  return isProtoFile(schema) ? readProto(path, message, !!registry) : readingSchema(path, parseTopicSchema);
}
