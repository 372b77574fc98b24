import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { decodeText } from "../../core/encoding.js";
import { readSmallFile } from "../../core/files/small-file.js";
import { readingSchema } from "../../types/schema.js";
import type { RecordType } from "../../types/type.js";
import { type ProtoText, parseProto } from "./parse.js";
import { recordMessages, rowType } from "./row-type.js";

/** The columns of a .proto file. Without `mayBeSeveral`, nothing in a record says which message it is. */
export function readProto(path: string, message: string | undefined, mayBeSeveral: boolean): RecordType {
  return readingSchema(path, (text) => {
    const file = parseProto({ name: "", text }, (imported) => findImport(dirname(path), imported));
    const messages = recordMessages(file, message);
    if (messages.length === 1 || mayBeSeveral) return rowType(messages);
    const names = messages.map(({ name }) => name).join(", ");
    throw new Error(`it has several messages. Set "message" to the one that the topic holds: ${names}`);
  });
}

/** An import's path starts at the root of its project, which is the file's folder or one above it. */
function findImport(folder: string, imported: string): ProtoText | undefined {
  const path = join(folder, imported);
  if (existsSync(path)) return { name: path, text: decodeText(readSmallFile(path)) };
  return dirname(folder) === folder ? undefined : findImport(dirname(folder), imported);
}
