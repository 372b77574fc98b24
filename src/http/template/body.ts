import { isObject, type Json, printJson } from "../../core/json.js";
import { requiredField, type Template } from "./template.js";
import { onlyField, textTemplate } from "./text.js";

const PLACE = "the body";

export interface BodyTemplate {
  required: string[];
  contentType: string;
  render(fields: Json, rowText: string): string;
}

/** `row` sends the row as it was read. In a structure, "{field}" keeps the field's type. */
export function bodyTemplate(body: Json): BodyTemplate {
  const contentType = "application/json";
  if (body === "row") return { required: [], contentType, render: (_, rowText) => rowText };
  if (typeof body === "string" && !onlyField(body)) {
    throw new Error('must be "row", or a structure such as {name: "{name}"}');
  }
  const { required, render } = structureTemplate(body);
  return { required, contentType, render: (fields) => printJson(render(fields)) };
}

function structureTemplate(node: Json): Template<Json> {
  if (typeof node === "string") {
    const field = onlyField(node);
    return field ? { required: [field], render: requiredField(field, PLACE) } : textTemplate(node, PLACE);
  }
  if (!Array.isArray(node) && !isObject(node)) return { required: [], render: () => node };
  const members = Object.entries(node).map(([key, member]) => ({ key, ...structureTemplate(member) }));
  return {
    required: members.flatMap(({ required }) => required),
    render: Array.isArray(node)
      ? (fields) => members.map(({ render }) => render(fields))
      : (fields) => Object.fromEntries(members.map(({ key, render }) => [key, render(fields)])),
  };
}
