import { RowError } from "../../core/errors.js";
import { textOf } from "../../core/json.js";
import { requiredField, type Template } from "./template.js";

/** A name in braces, or in doubled braces to be left alone. Other braces, as in GraphQL or JSON, are plain text. */
const NAME = String.raw`[^\s{}"':,](?:[^{}"':,\r\n]*[^\s{}"':,])?`;
const PLACEHOLDER = new RegExp(String.raw`\{(\{${NAME}\})\}|\{(${NAME})\}`, "g");
const ONLY_PLACEHOLDER = new RegExp(String.raw`^\{(${NAME})\}$`);

/** The field's name, where the text is one placeholder and nothing else. */
export function onlyField(template: string): string | undefined {
  return ONLY_PLACEHOLDER.exec(template)?.[1];
}

/** A template that renders as exactly this text. */
export function literalText(text: string): string {
  return text.replace(new RegExp(String.raw`\{${NAME}\}`, "g"), "{$&}");
}

/** The texts before, between and after the placeholders, as they are rendered. */
export function fixedTexts(template: string): string[] {
  return template.replace(PLACEHOLDER, (_, literal: string | undefined) => literal ?? "\0").split("\0");
}

export function textTemplate(
  template: string,
  place: string,
  encode = (text: string): string => text,
): Template<string> {
  const required: string[] = [];
  const parts: (string | Template<string>["render"])[] = [];
  let position = 0;
  for (const { 0: whole, 1: literal, 2: name, index } of template.matchAll(PLACEHOLDER)) {
    parts.push(template.slice(position, index) + (literal ?? ""));
    position = index + whole.length;
    if (name === undefined) continue;
    const read = requiredField(name, place);
    required.push(name);
    parts.push((fields) => {
      const value = read(fields);
      if (value === null) throw new RowError("template", `the field "${name}" is null, and ${place} needs it`);
      return encode(textOf(value));
    });
  }
  parts.push(template.slice(position));
  return {
    required,
    render: (fields) =>
      parts.reduce<string>((text, part) => text + (typeof part === "string" ? part : part(fields)), ""),
  };
}
