import { hash } from "node:crypto";
import { blankObject, type Json, type JsonObject, printJson, textOf } from "../../core/json.js";
import { type Content, MAX_ROW_BYTES } from "../../rows/row.js";
import { CoercionError, coerce } from "../../types/coerce.js";
import { coercedTime } from "../../types/scalars.js";
import { type RecordType, type Type, withoutNull } from "../../types/type.js";
import { DELIMITED, GROUP, MAX_NESTING, ProtoInput } from "./input.js";
import { isMessage, type Message, type ProtoField } from "./message.js";
import type { Scalar } from "./scalars.js";
import { CONVERSIONS, type Conversion } from "./well-known.js";

/** An empty message takes two bytes, and has a value for each of its fields. So a small record can make a huge row. */
const MAX_VALUES = MAX_ROW_BYTES / 8;

const NEEDS_ESCAPE = /[^ !#-[\]-\uffff]/;

/** A message, arranged for reading. */
interface Layout {
  name: string;
  slots: Slot[];
  /** Sparse. */
  byNumber: (Slot | undefined)[];
  blank: JsonObject;
  conversion: Conversion | undefined;
}

interface Slot extends Pick<ProtoField, "name" | "label" | "absent"> {
  index: number;
  isList: boolean;
  /** One of the two is set. */
  scalar: Scalar | undefined;
  layout: Layout | undefined;
  /** The slots of the other fields of its oneof. */
  rivals: number[];
}

/** What has been read of a message, by slot. A message within it stays in this form, as a later part may add to it. */
type Parts = unknown[];

export type OnUnknownField = (message: string, number: number) => void;

/**
 * Reads a record as a row, with every field that the message has. `schema` must be the message's own `rowType`. With
 * it, the row also gets the values that `coerce` would make of its text.
 */
export function messageDecoder(
  message: Message,
  schema: RecordType | undefined,
  onUnknown: OnUnknownField,
): (bytes: Buffer) => Content {
  const layout = layoutOf(message, new Map());
  const members = layout.slots.map((slot, index) => ({
    slot,
    // Joined, so that each is one piece for V8.
    key: [index ? ',"' : '"', slot.name, '":'].join(""),
    quotedKey: [index ? ',"' : '"', slot.name, '":"'].join(""),
    column: schema && columnReader(schema.fields[index]?.type as Type),
  }));
  return (bytes) => {
    const reader = new MessageReader(new ProtoInput(bytes), onUnknown);
    const parts = reader.read(layout, new Array(members.length), 0, 0);
    const values = { ...layout.blank };
    let text = "{";
    let fits = true;
    for (const { slot, key, quotedKey, column } of members) {
      const value = reader.valueOf(slot, parts[slot.index]);
      // JSON.stringify is slow to start, and most texts need no escape.
      if (typeof value === "string" && !NEEDS_ESCAPE.test(value)) text += `${quotedKey}${value}"`;
      else text += key + (typeof value === "number" || value === null ? value : printJson(value));
      const coerced = column?.(value);
      if (coerced === undefined) fits = false;
      else values[slot.name] = coerced;
    }
    text += "}";
    // Reading it makes V8 join its pieces into one.
    text.charCodeAt(0);
    return { text, identity: identityOf(bytes), typed: schema && fits ? { schema, values } : undefined };
  };
}

/** The bytes, because the text changes with the schema. A request_id depends on this, so it must not change. */
function identityOf(bytes: Buffer): string {
  return bytes.length > 1024 ? hash("sha256", bytes) : bytes.toString("base64");
}

/** Gives undefined for a value that no column can hold. */
function columnReader(type: Type): (value: Json) => Json | undefined {
  const { kind, isAnyValue } = withoutNull(type);
  if (!isAnyValue && ["string", "bytes", "boolean", "int", "float", "double"].includes(kind)) return (value) => value;
  if (kind === "timestamp") return (value) => value && coercedTime(value as string, 6);
  return (value) => {
    try {
      return coerce(type, value, 1);
    } catch (error) {
      if (error instanceof CoercionError) return undefined;
      throw error;
    }
  };
}

function layoutOf(message: Message, done: Map<Message, Layout>): Layout {
  const known = done.get(message);
  if (known) return known;
  const { name, fields } = message;
  const blank = blankObject(fields.map((field) => field.name));
  const layout: Layout = { name, slots: [], byNumber: [], blank, conversion: CONVERSIONS.get(name) };
  done.set(message, layout);
  for (const [index, { name, number, of, label, oneof, absent }] of fields.entries()) {
    const slot = {
      name,
      label,
      absent,
      index,
      isList: label === "repeated" || label === "map",
      scalar: isMessage(of) ? undefined : of,
      layout: isMessage(of) ? layoutOf(of, done) : undefined,
      rivals: fields.flatMap((other, at) => (oneof && other.oneof === oneof && at !== index ? at : [])),
    };
    layout.slots.push(slot);
    layout.byNumber[number] = slot;
  }
  return layout;
}

/** Reads one record. */
class MessageReader {
  private values = 0;

  constructor(
    private readonly input: ProtoInput,
    private readonly onUnknown: OnUnknownField,
  ) {}

  /** Adds fields to `parts`, up to the input's end, or up to `endTag` if that is not 0. */
  read(layout: Layout, parts: Parts, depth: number, endTag: number): Parts {
    if (depth > MAX_NESTING) throw new Error(`it nests deeper than ${MAX_NESTING} levels`);
    const { input } = this;
    while (endTag !== 0 || input.position < input.end) {
      const tag = input.tag();
      if (tag === endTag) break;
      const slot = layout.byNumber[tag >>> 3];
      if (!slot) {
        input.skip(tag);
        this.onUnknown(layout.name, tag >>> 3);
        continue;
      }
      const { index, scalar, isList } = slot;
      const wire = tag & 7;
      for (const rival of slot.rivals) parts[rival] = undefined;
      if (isList) parts[index] ??= [];
      const list = parts[index] as unknown[];
      if (scalar?.wire === wire) {
        if (isList) list.push(scalar.read(input));
        else parts[index] = scalar.read(input);
      } else if (scalar && isList && wire === DELIMITED) {
        const outer = input.enter();
        while (input.position < input.end) list.push(scalar.read(input));
        input.end = outer;
      } else if (slot.layout && (wire === DELIMITED || wire === GROUP)) {
        const inner = (isList ? undefined : (parts[index] as Parts | undefined)) ?? this.newParts(slot.layout);
        const outer = wire === GROUP ? input.end : input.enter();
        this.read(slot.layout, inner, depth + 1, wire === GROUP ? tag + 1 : 0);
        input.end = outer;
        if (isList) list.push(inner);
        else parts[index] = inner;
      } else {
        throw new Error(`the field "${slot.name}" of ${layout.name} was written with another type`);
      }
    }
    return parts;
  }

  /** A field's value, as a row holds it. */
  valueOf({ name, label, layout, absent }: Slot, part: unknown): Json {
    if (label === "single" || label === "required") {
      if (part !== undefined) return layout ? this.messageOf(layout, part as Parts) : (part as Json);
      if (label === "required") throw new Error(`the required field "${name}" is missing`);
      return absent;
    }
    const list = (part ?? []) as Parts[];
    if (!layout) return list as Json[];
    if (label === "repeated") return list.map((parts) => this.messageOf(layout, parts));
    const [key, value] = layout.slots as [Slot, Slot];
    const entryOf = ([ownKey, own]: Parts): [string, Json] => [
      textOf(this.valueOf(key, ownKey)),
      this.valueOf(value, own ?? (value.layout && this.newParts(value.layout))),
    ];
    return Object.fromEntries(list.map(entryOf));
  }

  private messageOf({ slots, blank, conversion }: Layout, parts: Parts): Json {
    const fields = { ...blank };
    for (const slot of slots) fields[slot.name] = this.valueOf(slot, parts[slot.index]);
    return conversion ? conversion.convert(fields) : fields;
  }

  private newParts({ slots }: Layout): Parts {
    this.values += slots.length + 1;
    if (this.values > MAX_VALUES) throw new Error(`its messages have more than ${MAX_VALUES} fields in all`);
    return new Array(slots.length);
  }
}
