import { mergedEvents } from "../../types/event-types.js";
import { ANY_VALUE, type Field, nullable, type RecordType, recordOf, type Type } from "../../types/type.js";
import { isMessage, type Message, type ProtoField } from "./message.js";
import type { ProtoFile } from "./parse.js";
import { CONVERSIONS } from "./well-known.js";

const ORIGINS = new WeakMap<RecordType, Message[]>();

/** The messages that a result of `rowType` was made from. Undefined for any other schema. */
export function messagesOf(schema: RecordType | undefined): Message[] | undefined {
  return schema && ORIGINS.get(schema);
}

/** The columns of a topic that has these messages. */
export function rowType(messages: Message[]): RecordType {
  const records = messages.map(recordOfMessage);
  const schema = records.length > 1 ? mergedEvents(records) : (records[0] as RecordType);
  ORIGINS.set(schema, messages);
  return schema;
}

/** The messages that a topic's records may be: the named one, or else those that are no part of another. */
export function recordMessages(file: ProtoFile, name: string | undefined): Message[] {
  if (name) return [file.named(name)];
  const uses = (user: Message, part: Message): boolean =>
    user.fields.some(({ of, label }) => of === part || (label === "map" && uses(of as Message, part))) ||
    user.nested.some((inner) => uses(inner, part));
  const whole = file.messages.filter((one) => !file.messages.some((other) => other !== one && uses(other, one)));
  return whole.length > 0 ? whole : file.messages.slice(0, 1);
}

function recordOfMessage(root: Message): RecordType {
  /** A message is text while it is being made, because no column can hold itself. */
  const made = new Map<Message, Type>([[root, ANY_VALUE]]);

  function typeOf(of: ProtoField["of"]): Type {
    if (!isMessage(of)) return of.type;
    const known = CONVERSIONS.get(of.name)?.type ?? made.get(of);
    if (known) return known;
    made.set(of, ANY_VALUE);
    // ClickHouse can add a field inside a column only if earlier rows may have null there.
    const fields = of.fields.map(fieldOf).map((field) => (isCollection(field.type) ? field : nullable(field)));
    if (fields.length > 0) made.set(of, recordOf(fields, of.name));
    return made.get(of) as Type;
  }

  function fieldOf({ name, of, label, absent }: ProtoField): Field {
    const field = (type: Type, fallback?: Field["default"]): Field => ({ name, type, aliases: [], default: fallback });
    if (label === "repeated") return field({ kind: "array", of: typeOf(of) }, []);
    if (label === "map") return field({ kind: "map", of: typeOf(((of as Message).fields[1] as ProtoField).of) }, {});
    if (label === "required") return field(typeOf(of));
    return absent === null ? nullable(field(typeOf(of))) : field(typeOf(of), absent);
  }

  return recordOf(root.fields.map(fieldOf), root.name);
}

function isCollection({ kind }: Type): boolean {
  return kind === "array" || kind === "map";
}
