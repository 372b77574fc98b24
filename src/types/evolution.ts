import { describeType } from "./coerce.js";
import { allowsNull, type Field, isContainer, nullable, type Type, withoutNull } from "./type.js";

/** Lossless type promotions. */
const WIDER: Record<string, string[] | undefined> = {
  int: ["long", "double"],
  float: ["double"],
  enum: ["string"],
};

/**
 * Says why data written with the `old` fields cannot be read with the new ones. Follows Avro's resolution rules,
 * without the promotions that lose digits or change a stored value's text.
 */
export function incompatibility(old: Field[], fields: Field[], parent = ""): string | undefined {
  for (const field of fields) {
    const path = parent + field.name;
    const before = old.find(({ name }) => name === field.name) ?? old.find(({ name }) => field.aliases.includes(name));
    if (!before && field.default === undefined && !allowsNull(field.type))
      return `the field "${path}" is new, and has no default`;
    const problem = before && typeChange(before.type, field.type, path);
    if (problem) return problem;
  }
  return undefined;
}

/** The field as it must be declared beside data with the `old` fields: nullable, unless all of that data has a value or gets a default. */
export function besideOlder(old: Field[], field: Field): Field {
  const before = old.find(({ name }) => name === field.name);
  return (before ? allowsNull(before.type) : field.default === undefined) ? nullable(field) : field;
}

function typeChange(oldType: Type, newType: Type, path: string): string | undefined {
  const [old, type] = [withoutNull(oldType), withoutNull(newType)];
  const changed = `the field "${path}" was ${nameOf(old)}, and is now ${nameOf(type)}`;
  if (allowsNull(oldType) && !allowsNull(newType)) return `the field "${path}" could be null, and now cannot`;
  if (old.kind === "null" && !isContainer(type)) return undefined;
  if (old.kind === "json" && type.kind === "json") {
    // Records are compared by name, because they may be recursive.
    const holds = (was: Type, is: Type): boolean =>
      was.kind === "record" ? was.name === is.name : !typeChange(was, is, path);
    const lost = old.anyOf().find((was) => !type.anyOf().some((is) => holds(was, is)));
    return lost && `the field "${path}" could be ${nameOf(lost)}, and now cannot`;
  }
  if (old.kind === "record" && type.kind === "record") return incompatibility(old.fields, type.fields, `${path}.`);
  if ((old.kind === "array" || old.kind === "map") && type.kind === old.kind) return typeChange(old.of, type.of, path);
  if (old.kind === "enum" && type.kind === "enum") {
    const lost = old.symbols.find((symbol) => !type.symbols.includes(symbol));
    return lost && !type.fallback ? `the field "${path}" has lost the symbol ${lost}` : undefined;
  }
  if (old.kind === "decimal" && type.kind === "decimal")
    return type.scale === old.scale && type.precision >= old.precision ? undefined : changed;
  const widens = !old.time && !type.time && WIDER[old.kind]?.includes(type.kind);
  return widens || nameOf(old) === nameOf(type) ? undefined : changed;
}

function nameOf(type: Type): string {
  if (type.kind === "timestamp") return `a ${type.local ? "local " : ""}timestamp with ${type.digits} decimals`;
  if (type.kind === "json") return "a union";
  if (type.kind === "bytes") return type.size === undefined ? "bytes" : `${type.size} bytes`;
  return type.time ? `a ${type.time}` : type.kind === "date" ? "a date" : describeType(type);
}
