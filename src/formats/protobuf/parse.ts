import { createRequire } from "node:module";
import type protobuf from "protobufjs";
import { messageOf } from "../../core/errors.js";
import { suggest } from "../../core/nearest.js";
import { isMessage, type Message, type ProtoField } from "./message.js";
import { enumOf, SCALARS, type Scalar } from "./scalars.js";
import { BUILT_IN_FILES } from "./well-known.js";

const QUOTED = String.raw`"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'`;
/** Comments and texts match too, so that nothing inside them is taken for a default. */
const DEFAULTS = new RegExp(
  String.raw`//.*|/\*[^]*?\*/|${QUOTED}|\bdefault\s*=\s*((?:(?:${QUOTED})\s*)+|[\w.+-]+)(?=\s*[,\]])`,
  "g",
);
const ESCAPES = /\\(?:([0-7]{1,3})|[xX]([\da-fA-F]{1,2})|u([\da-fA-F]{4})|U([\da-fA-F]{8})|(.))/g;
const CONTROLS: Record<string, string> = { a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" };

export interface ProtoText {
  /** For errors. */
  name: string;
  text: string;
}

/** One .proto file. */
export interface ProtoFile {
  /** Its top-level messages, in their order. */
  messages: Message[];
  /** Finds a message by its whole name, or by the end of it. Throws if there is none. */
  named(name: string): Message;
}

type Declared = protobuf.Type | protobuf.Enum;

export function protobufjs(): typeof protobuf {
  return createRequire(import.meta.url)("protobufjs");
}

/** An import that `find` lacks is an error only if a field needs it, as many imports hold nothing but options. */
export function parseProto(main: ProtoText, find: (path: string) => ProtoText | undefined): ProtoFile {
  const { Type, Enum, Namespace } = protobufjs();
  const declared = new Map<string, Declared>();
  const [imported, missing] = [new Set<string>(), [] as string[]];
  const declare = (one: protobuf.ReflectionObject): void => {
    const name = one.fullName.slice(1);
    if ((one instanceof Type || one instanceof Enum) && !declared.has(name)) declared.set(name, one);
    if (one instanceof Namespace) one.nestedArray.forEach(declare);
  };
  const load = (file: ProtoText): protobuf.Namespace => {
    const { root, package: space, imports = [], weakImports = [] } = parseText(file);
    declare(root);
    for (const path of [...imports, ...weakImports]) {
      if (imported.has(path)) continue;
      imported.add(path);
      const found = find(path);
      if (found) load(found);
      else if (!path.startsWith("google/protobuf/")) missing.push(path);
    }
    return space ? root.define(space) : root;
  };
  for (const text of BUILT_IN_FILES) load({ name: "", text });
  const space = load(main);

  const linked = new Map<Declared, Message | Scalar>();
  const link = (type: Declared): Message | Scalar => {
    const known = linked.get(type);
    if (known || type instanceof Enum) return known ?? enumOf((type as protobuf.Enum).values);
    const message: Message = { name: type.fullName.slice(1), fields: [], nested: [] };
    linked.set(type, message);
    for (const field of type.fieldsArray) message.fields.push(fieldOf(field, type, resolve));
    message.nested = messagesIn(type);
    return message;
  };
  const messagesIn = ({ nestedArray }: protobuf.Namespace): Message[] =>
    nestedArray.filter((one) => one instanceof Type).map((one) => link(one) as Message);
  /** A name is looked up from the innermost scope outwards. */
  const resolve: Resolve = (name, field) => {
    const scalar = SCALARS.get(name);
    if (scalar) return { of: scalar };
    const scopes = field.fullName.slice(1).split(".");
    const names = name.startsWith(".")
      ? [name.slice(1)]
      : scopes.map((_, at) => [...scopes.slice(0, at), name].join("."));
    const type = declared.get(names.findLast((one) => declared.has(one)) ?? "");
    if (type) return { of: link(type), type };
    const cause = missing.length > 0 ? `. These imports were not found: ${missing.join(", ")}` : "";
    throw new Error(`the field ${field.fullName.slice(1)} has the type ${name}, which is not defined${cause}`);
  };

  const messages = messagesIn(space);
  if (messages.length === 0) throw new Error("it has no message");
  const named = (wanted: string): Message => {
    const types = [...declared.values()].filter((type) => type instanceof Type);
    const candidates = types.filter(({ fullName }) => fullName.endsWith(`.${wanted.replace(/^\./, "")}`));
    const own = candidates.filter(({ root }) => root === space.root);
    const type = declared.get(wanted) ?? own.find(({ parent }) => parent === space) ?? own[0] ?? candidates[0];
    if (type instanceof Type) return link(type) as Message;
    const names = messages.map(({ name }) => (wanted.includes(".") ? name : name.replace(/.*\./, "")));
    throw new Error(`it has no message "${wanted}". ${suggest(wanted, names)}`);
  };
  return { messages, named };
}

/** protobufjs rounds a default's 64 bits and drops most escapes, so each default passes through it as hex. */
function parseText({ name, text }: ProtoText): protobuf.IParserResult {
  const asHex = (whole: string, literal: string | undefined): string =>
    literal === undefined ? whole : `default = "${bytesOf(literal).toString("hex")}"${whole.replace(/.+/g, "")}`;
  try {
    return protobufjs().parse(text.replace(DEFAULTS, asHex), { keepCase: true });
  } catch (error) {
    throw new Error(`${name && `in its import ${name}: `}${messageOf(error)}`);
  }
}

function bytesOf(literal: string): Buffer {
  const latin1 = (text: string): string => Buffer.from(text).toString("latin1");
  const unescaped = (_: string, octal = "", hex = "", short = "", long = "", other = ""): string => {
    if (short || long) return latin1(String.fromCodePoint(Number.parseInt(short || long, 16)));
    return other ? (CONTROLS[other] ?? other) : String.fromCharCode(Number.parseInt(octal || hex, octal ? 8 : 16));
  };
  const parts = literal.match(new RegExp(QUOTED, "g"))?.map((part) => part.slice(1, -1)) ?? [literal];
  return Buffer.from(parts.map((part) => latin1(part).replace(ESCAPES, unescaped)).join(""), "latin1");
}

type Resolve = (name: string, field: protobuf.Field) => { of: Message | Scalar; type?: Declared };

function fieldOf(field: protobuf.Field, parent: protobuf.Type, resolve: Resolve): ProtoField {
  const { of, type } = resolve(field.type, field);
  const name = type && "group" in type && type.group ? field.name.toLowerCase() : field.name;
  const common = { name, number: field.id, of, oneof: field.partOf?.name, absent: null };
  if (field.map) {
    const key = resolve((field as unknown as protobuf.MapField).keyType, field).of;
    const fields = [key, of].map((part, at): ProtoField => {
      return {
        name: at ? "value" : "key",
        number: at + 1,
        of: part,
        label: "single",
        oneof: undefined,
        absent: zeroOf(part),
      };
    });
    return { ...common, label: "map", of: { name: `${field.fullName.slice(1)}Entry`, fields, nested: [] } };
  }
  if (field.repeated) return { ...common, label: type?.options?.map_entry ? "map" : "repeated" };
  const presence = parent.options?.map_entry ? "IMPLICIT" : presenceOf(field);
  if (presence === "LEGACY_REQUIRED") return { ...common, label: "required" };
  const literal = field.options?.default;
  if (field.partOf || isMessage(of)) return { ...common, label: "single" };
  if (literal !== undefined) return { ...common, label: "single", absent: of.parse(Buffer.from(literal, "hex")) };
  return { ...common, label: "single", absent: presence === "IMPLICIT" ? of.zero : null };
}

function zeroOf(of: Message | Scalar): ProtoField["absent"] {
  return isMessage(of) ? null : of.zero;
}

/** In the words of Protobuf's editions, of which proto2 and proto3 are special cases. */
function presenceOf(field: protobuf.Field): string {
  if ((field as { rule?: string }).rule === "required") return "LEGACY_REQUIRED";
  for (let at: protobuf.ReflectionObject | null = field; at; at = at.parent) {
    const presence = at.options?.features?.field_presence;
    if (presence) return presence;
    if ((at as { _edition?: string })._edition === "proto3") return "IMPLICIT";
  }
  return "EXPLICIT";
}
