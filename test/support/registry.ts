import { randomUUID } from "node:crypto";
import avsc from "avsc";
import { startApi } from "./api.js";

export const { REGISTRY_URL } = process.env;
export const NO_REGISTRY = !REGISTRY_URL;
const HEADERS = { "content-type": "application/vnd.schemaregistry.v1+json" };

export function frame(id) {
  const bytes = Buffer.alloc(5);
  bytes.writeUInt32BE(id, 1);
  return bytes;
}

/** Writes values in the wire format. `whole` is the schema with its references filled in. */
function writerOf(id, schema) {
  const write = (value, whole = schema) => Buffer.concat([frame(id), avsc.Type.forSchema(whole).toBuffer(value)]);
  return Object.assign(write, { id });
}

export async function askRegistry(method, path, content) {
  const answer = await fetch(REGISTRY_URL + path, { method, headers: HEADERS, body: JSON.stringify(content) });
  if (!answer.ok) throw new Error(`the registry answers ${answer.status}: ${await answer.text()}`);
  return answer.json();
}

/** Registers a schema in the real registry, and gives a function that writes its values. */
export async function addSchema(subject, schema, more = {}) {
  const text = typeof schema === "string" ? schema : JSON.stringify(schema);
  const { id } = await askRegistry("POST", `/subjects/${subject}/versions`, { schema: text, ...more });
  return writerOf(id, schema);
}

/** Stands before the real registry. `trouble` may answer a call in its place. */
export async function startRegistryProxy() {
  const proxy = { trouble: (_call) => undefined };
  const { url, calls } = await startApi(async (call) => {
    const trouble = proxy.trouble(call);
    if (trouble) return trouble;
    const request = { method: call.method, headers: HEADERS, body: call.body || undefined };
    const answer = await fetch(REGISTRY_URL + call.url, request);
    return { status: answer.status, body: await answer.text() };
  });
  return Object.assign(proxy, { url, calls });
}

/**
 * A double for what Apicurio lacks of Confluent's registry: contexts and GUIDs. A subject `:.NAME:SUBJECT` is in the
 * context NAME, and each context counts its ids from 1. An id is looked up in the context of the `subject` parameter, and
 * must belong to that subject where one is named. A plain subject that lacks the id is then tried in every context.
 */
export async function startContextRegistry() {
  const entries = [];
  const split = (qualified) => {
    const [, context = "", subject] = /^(:\.[^:]*:)?(.*)$/.exec(qualified);
    return { context: context === ":.:" ? "" : context, subject };
  };
  const store = (qualified, content) => {
    const { context, subject } = split(qualified);
    const inContext = entries.filter((entry) => entry.context === context);
    const version = inContext.filter((entry) => entry.subject === subject).length + 1;
    entries.push({ ...content, context, subject, version, id: inContext.length + 1, guid: randomUUID() });
    return entries.at(-1);
  };
  const { url } = await startApi((call) => {
    const { pathname, searchParams } = new URL(call.url, "http://127.0.0.1");
    const [, root, name, id, version] = pathname.split("/").map(decodeURIComponent);
    const { context, subject } = split(root === "schemas" ? (searchParams.get("subject") ?? "") : name);
    const own = entries.filter((entry) => entry.context === context && (!subject || entry.subject === subject));
    const elsewhere = context ? [] : entries.filter((entry) => entry.subject === subject);
    let found = own.at(version === "latest" ? -1 : version - 1);
    if (root === "schemas") found = [...own, ...elsewhere].find((entry) => [`${entry.id}`, entry.guid].includes(id));
    if (call.method === "POST") {
      const content = JSON.parse(call.body);
      found = own.find(({ schema }) => schema === content.schema) ?? (id && store(name, content));
    }
    if (!found) return { status: 404, body: { error_code: root === "schemas" ? 40403 : 40401, message: "not found" } };
    return { body: name === "guids" ? { ...found, id: undefined } : found };
  });
  const add = (qualified, schema, references = []) =>
    writerOf(store(qualified, { schema: JSON.stringify(schema), references }).id, schema);
  return { url, add };
}
