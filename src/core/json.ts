import { isSafeNumber, LosslessNumber, parse } from "lossless-json";
import { RowError } from "./errors.js";

/** A number that a double would change is a LosslessNumber, which keeps its digits. */
export type Json = null | boolean | number | string | LosslessNumber | Json[] | JsonObject;
export type JsonObject = { [key: string]: Json };

/**
 * A map that came from XML. XML does not say which elements may repeat, so whoever wants a list from such a map gets one
 * also for a single element, or for none. It inherits no member, so an element may be named `__proto__`.
 */
export class XmlElement {
  [name: string]: Json;
}
Object.setPrototypeOf(XmlElement.prototype, null);
Reflect.deleteProperty(XmlElement.prototype, "constructor");

/** In XML, one element is also the first of its name, and an element with no attribute is also its own text. */
export function standsForItself(value: unknown, key: string | number): boolean {
  return key === "#text" ? typeof value === "string" : key === 0 && !Array.isArray(value);
}

/** Well short of what would overflow the stack. */
export const MAX_DEPTH = 200;

// These find a number of 16 characters, and one with an exponent of three digits. Each begins with a fixed run of
// characters, which lets V8 skip through the text, and only then looks back for the start of a value.
const LONG_NUMBER = /[\d.][\d.][\d.][\d.][\d.][\d.][\d.][\d.][\d.]{8}(?<=(?:^|[:,[])\s*-?[\d.]{16})/;
const LONG_EXPONENT = /[\d.][eE][-+\d]\d\d(?<=(?:^|[:,[])\s*-?[\d.]+[eE]...)(?:(?<=\d{3})|\d)/;

export function parseJson(text: string): Json {
  // The native parser is several times faster, and exact for nearly every text.
  if (!LONG_NUMBER.test(text) && !LONG_EXPONENT.test(text)) return JSON.parse(text) as Json;
  return parse(text, null, {
    parseNumber: (digits) => (isExact(digits) ? Number(digits) : new LosslessNumber(digits)),
    onDuplicateKey: ({ newValue }) => newValue,
  }) as Json;
}

function isExact(digits: string): boolean {
  return digits.length < 16 && isSafeNumber(digits);
}

export function printJson(value: Json, depth = 0): string {
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  if (value instanceof LosslessNumber) return value.value;
  if (depth > MAX_DEPTH) throw new RowError("too_large", `a value nests deeper than ${MAX_DEPTH} levels`);
  if (Array.isArray(value)) return `[${value.map((item) => printJson(item, depth + 1)).join(",")}]`;
  const members = Object.entries(value)
    .filter(([, member]) => member !== undefined)
    .map(([key, member]) => `${JSON.stringify(key)}:${printJson(member, depth + 1)}`);
  return `{${members.join(",")}}`;
}

/** A template to copy. Copies share one V8 hidden class, while adding fields one by one makes a slow hash table. */
export function blankObject(names: string[]): JsonObject {
  return JSON.parse(JSON.stringify(Object.fromEntries(names.map((name) => [name, null]))));
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof LosslessNumber);
}

/** A string as it is, anything else as JSON. */
export function textOf(value: Json): string {
  return typeof value === "string" ? value : printJson(value);
}

export type FieldReader = (from: Json) => Json | undefined;

/** Reads the field of exactly this name, or else follows its dots into objects and arrays. */
export function fieldReader(name: string): FieldReader {
  const steps = name.split(".");
  if (steps.length === 1) return (from) => member(from, name);
  return (from) => {
    const whole = member(from, name);
    return whole === undefined ? follow(from, steps, false) : whole;
  };
}

/** As `fieldReader`, for a place that should hold a list. In XML, it gives a list also for one element or none. */
export function listReader(name: string): FieldReader {
  const steps = name.split(".");
  return (from) => follow(from, member(from, name) === undefined ? steps : [name], true);
}

function follow(from: Json, steps: string[], wantsList: boolean): Json | undefined {
  let value: Json | undefined = from;
  let isXml = false;
  for (const step of steps) {
    isXml ||= value instanceof XmlElement;
    if (!isXml || !standsForItself(value, step === "0" ? 0 : step)) value = member(value, step);
  }
  if (!isXml || !wantsList || Array.isArray(value)) return value;
  return value === undefined ? [] : [value];
}

function member(from: Json | undefined, key: string): Json | undefined {
  if (Array.isArray(from)) return /^\d+$/.test(key) ? from[Number(key)] : undefined;
  return isObject(from) && Object.hasOwn(from, key) ? from[key] : undefined;
}
