import { gzipSync } from "node:zlib";
import avsc from "avsc";
import { describe, expect, test } from "vitest";
import { checkConfig } from "../../../../src/config/load.js";
import { configSchema } from "../../../../src/config/schema.js";
import { systemClock } from "../../../../src/core/clock.js";
import { compile } from "../../../../src/plan/plan.js";
import { identifier, requestId } from "../../../../src/rows/identify.js";
import { repeated } from "../../../support/api.js";
import { countResults } from "../../../support/clickhouse.js";
import { NO_SERVERS } from "../../../support/kafka.js";
import { spawnCli, tempDir } from "../../../support/project.js";
import { addSchema, frame, NO_REGISTRY, REGISTRY_URL, startContextRegistry } from "../../../support/registry.js";
import { record } from "../../../support/schemas.js";
import { until } from "../../../support/wait.js";
import { setUp } from "./setup.js";

const USER = record({ id: "int", name: "string" });
const proto = (text) => `syntax = "proto3"; ${text}`;
const FILES = {
  "s.avsc": JSON.stringify(USER),
  "union.avsc": JSON.stringify(["null", USER, record({ id: "int" }, "S")]),
  "s.proto": proto("message User { int32 id = 1; string name = 2; }"),
};
const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const framed = (id, body) => Buffer.concat([frame(id), Buffer.from(body)]);
const long = (number) => hex(number.toString(16).padStart(16, "0"));
const [JSON_ROW, AVRO_ROW, PROTO_ROW] = [
  '{"id":1}',
  avsc.Type.forSchema(USER).toBuffer({ id: 300, name: "a" }),
  hex("0801 120161"),
];
const [AVRO, PROTO] = [
  { format: "avro", schema: "s.avsc" },
  { format: "protobuf", schema: "s.proto" },
];

function planOf(source) {
  const config = { name: "t", source: { type: "kafka", brokers: "127.0.0.1:1", topic: "t", ...source } };
  return compile(checkConfig(config, tempDir(FILES), {}, configSchema), {});
}

async function read(source, value, headers = undefined) {
  const plan = planOf(source);
  const decoder = await plan.source.createDecoder({ declared: plan.schema, runtime: { clock: systemClock, log() {} } });
  return decoder.read(Buffer.from(value), new AbortController().signal, headers);
}

describe("a value in another format", () => {
  const registry = "http://127.0.0.1:1";
  test.each([
    [{}, framed(7, JSON_ROW), `This is the registry's framing: set "registry"`],
    [{}, framed(7, AVRO_ROW), `set "registry", and "format: avro" or "format: protobuf"`],
    [{}, AVRO_ROW, 'If the topic holds Avro, set "format: avro"'],
    [{}, PROTO_ROW, 'It looks like Protobuf: set "format: protobuf"'],
    [{}, "[1]", "the row is not a JSON object"],
    [{}, "[info] a line", 'If the topic holds plain text, set "format: text"'],
    [{}, gzipSync(JSON_ROW), "It is compressed with gzip, apart from Kafka's own compression"],
    [AVRO, JSON_ROW, 'It is JSON: set "format: json"'],
    [AVRO, framed(7, AVRO_ROW), `This is the registry's framing: set "registry"`],
    [AVRO, framed(7, JSON_ROW), 'set "registry", and "format: json"'],
    [AVRO, PROTO_ROW, 'It looks like Protobuf: set "format: protobuf"'],
    [AVRO, "Obj\x01\x04", "It is a whole Avro file, and a record must hold one row"],
    [PROTO, JSON_ROW, 'It is JSON: set "format: json"'],
    [PROTO, framed(7, hex("00 0801")), `This is the registry's framing: set "registry"`],
    [PROTO, AVRO_ROW, 'If the topic holds Avro, set "format: avro"'],
    [{ format: "text" }, AVRO_ROW, 'If the topic holds Avro, set "format: avro"'],
    [{ format: "avro", registry }, JSON_ROW, 'It is JSON: set "format: json"'],
    [{ format: "avro", registry }, AVRO_ROW, 'give "schema" in place of "registry"'],
  ])("fails with its bytes and a hint: %j, %#", async (source, value, hint) => {
    const { text, damage } = await read(source, value);
    expect(damage.reason.slice(-hint.length)).toBe(hint);
    expect(Buffer.from(text, damage.base64 ? "base64" : "utf8")).toEqual(Buffer.from(value));
  });
});

test("a plain Avro union gives the name of each row's type, and fails a branch that is no record", async () => {
  const source = { format: "avro", schema: "union.avsc" };
  expect((await read(source, hex("04 02"))).text).toBe('{"_type":"S","id":1}');
  expect((await read(source, hex("00"))).damage.reason).toContain("branch 0 of its union is no record");
});

test("a record keeps the request_id that the release gave it, also where it failed then and is read now", async () => {
  const { url, add } = await startContextRegistry();
  const [user, union] = [add("user", USER).id, add("union", [record({ id: "int" }, "S"), USER]).id];
  const [avro, text] = [{ format: "avro", registry: url }, '{"id":300,"name":"a"}'];
  // One header. Its count and its lengths are zigzag varints.
  const header = Buffer.concat([Buffer.from("\x02\x22__value_schema_id\x0a"), frame(user)]);
  const ofUnion = framed(union, Buffer.concat([hex("02"), AVRO_ROW]));
  const cases = [
    [{}, `\uFEFF${JSON_ROW}`, JSON_ROW, "read"],
    [{}, "[1]", "[1]", "failed"],
    [{}, framed(7, JSON_ROW), `\0\0\0\0\x07${JSON_ROW}`, "failed"],
    [{}, hex("ff"), "/w==", "failed"],
    [AVRO, AVRO_ROW, text, "read"],
    [AVRO, JSON_ROW, btoa(JSON_ROW), "failed"],
    [avro, framed(user, AVRO_ROW), text, "read"],
    [avro, framed(user, AVRO_ROW), text, "read", header],
    [avro, AVRO_ROW, AVRO_ROW.toString("base64"), "read", header],
    [avro, ofUnion, ofUnion.toString("base64"), "read"],
  ];
  const identify = identifier({ name: "t", order: "key" });
  for (const [source, value, hashed, outcome, headers] of cases) {
    const row = { offset: 5, stamp: "t 1", key: "\xff", ...(await read(source, value, headers)) };
    expect
      .soft([identify(0, row).id, row.damage ? "failed" : "read"], hashed)
      .toEqual([requestId(`t\n0\n5\nt 1\n${hashed}`), outcome]);
  }
});

test.each([
  [{ format: "protobuf" }, "needs a .proto file"],
  [{ format: "protobuf", schema: "s.avsc" }, "needs a .proto file"],
  [{ schema: "s.proto" }, 'needs "format: protobuf"'],
  [{ message: "User" }, "has no effect"],
  [{ format: "text", registry: "http://127.0.0.1:1" }, "has no effect"],
  [{ format: "text", schema: "s.avsc" }, "cannot be used"],
  [{ registry: { url: "http://127.0.0.1:1", username: "me", auth: { type: "bearer", token: "t" } } }, "together"],
])("the config is refused for %j", (source, reason) => {
  expect(() => planOf(source)).toThrow(reason);
});

test.each([
  [PROTO, "plain Protobuf"],
  [{ format: "text" }, "plain text"],
  [{ registry: "http://127.0.0.1:1" }, "JSON, with the registry"],
  [{ format: "avro", schema: "union.avsc" }, "several types"],
])("generate refuses to write for %j", (source, name) => {
  expect(() => planOf(source).source.producerOptions()).toThrow(`the config's source reads ${name}`);
});

describe.skipIf(NO_SERVERS)("a topic", () => {
  test("of text has rows of one field, and fails bytes that are no text", async () => {
    const { api, job, send, select } = await setUp({ format: "text" });
    await send('a "line"\n', "", hex("ff"));
    await job.run({ request: { url: `${api.url}/{?value}` } });

    expect(await select("value, input, ok")).toEqual([
      { value: 'a "line"\n', input: '{"value":"a \\"line\\"\\n"}', ok: true },
      { value: "", input: '{"value":""}', ok: true },
      { value: null, input: "/w==", ok: false },
    ]);
  });

  test("of plain Protobuf warns of a field that the file lacks, and calls no row twice once the file has it", async () => {
    const { api, job, send, select, withSource } = await setUp(PROTO);
    job.write("s.proto", proto("message User { int32 id = 1; Place place = 3; } message Place { string city = 1; }"));
    await send(hex("0801 120161 1a030a0151"));
    await job.run();
    expect(job.logs.filter(({ message }) => message.includes("field 2 of User, which the schema lacks"))).toHaveLength(
      1,
    );

    const place = "message Place { string city = 1; int32 zip = 2; repeated string lines = 3; }";
    job.write("s.proto", proto(`message User { int64 id = 1; string name = 2; Place place = 3; } ${place}`));
    await send(hex("0802 120162 1a021007"));
    expect(await job.run(withSource({ group: `${job.name}-again` }))).toMatchObject({ ok: 1, skipped: 1 });
    expect(await select("name, place.zip AS zip")).toEqual([
      { name: "", zip: null },
      { name: "b", zip: 7 },
    ]);
    expect(repeated(api)).toEqual([]);
  });
});

describe.skipIf(NO_SERVERS || NO_REGISTRY)("a topic with a registry", () => {
  const addProto = async (subject, text, more = {}) =>
    (await addSchema(subject, proto(text), { schemaType: "PROTOBUF", ...more })).id;

  test("in Protobuf follows references, indexes and a new version with a renamed field, and fails other messages", async () => {
    const { topic, job, send, select } = await setUp({
      format: "protobuf",
      registry: REGISTRY_URL,
      message: "Outer.User",
    });
    await addProto(`${job.name}-place`, "message Place { string city = 1; }");
    const references = [{ name: "place.proto", subject: `${job.name}-place`, version: 1 }];
    const version = (fields) =>
      addProto(
        `${topic.name}-value`,
        `import "place.proto"; message First { int32 id = 1; } message Outer { message User { int32 id = 1; Place place = 3; ${fields} } }`,
        { references },
      );
    const v1 = await version("string name = 2;");
    const { stop } = job.start();
    await send(framed(v1, hex("040200 0801 120161 1a030a0151")));
    await until(async () => (await countResults(job.name)) === 1);
    const v2 = await version("string full_name = 2; bool vip = 4;");
    await send(
      framed(v2, hex("040200 0802 2001")),
      framed(v1, hex("040200 0803 120163")),
      framed(v1, hex("00 0804")),
      framed(v1, hex("0208")),
    );
    await until(async () => (await countResults(job.name)) === 5);
    await stop();

    const failed = (reason) => ({
      id: null,
      full_name: null,
      vip: null,
      city: null,
      error: expect.stringContaining(reason),
    });
    expect(await select("id, full_name, vip, place.city AS city, error")).toEqual([
      { id: 1, full_name: "", vip: false, city: "Q", error: null },
      { id: 2, full_name: "", vip: true, city: null, error: null },
      { id: 3, full_name: "c", vip: false, city: null, error: null },
      failed("the row is a First, and the columns are of Outer.User"),
      failed("the message at 4, which the schema lacks"),
    ]);
  });

  test("in Protobuf with several messages has the columns of all, also where Apicurio's header names the message", async () => {
    const { topic, job, send, select } = await setUp({ format: "protobuf", registry: REGISTRY_URL }, { id: "id" });
    const id = await addProto(
      `${topic.name}-value`,
      "package p; message A { int32 id = 1; } message B { bool b = 1; int32 id = 2; }",
    );
    const headers = { "apicurio.value.contentId": long(id), "apicurio.protobuf.type": "B" };
    await send(framed(id, hex("00 0801")), framed(id, hex("0202 1002")), { value: hex("0801 1003"), headers });
    await job.run();

    expect(await select("_type, id, b")).toEqual([
      { _type: "p.A", id: 1, b: null },
      { _type: "p.B", id: 2, b: false },
      { _type: "p.B", id: 3, b: true },
    ]);
  });

  test("is read by the id in each kind of header, and a replay decodes its failures once the config is mended", async () => {
    const { api, topic, job, send, select, withSource } = await setUp();
    const place = record({ city: "string" }, "Place");
    await addSchema(`${job.name}-place`, place);
    const references = [{ name: "Place", subject: `${job.name}-place`, version: 1 }];
    const write = await addSchema(`${topic.name}-value`, record({ id: "int", place: "Place" }, job.name), {
      references,
    });
    const meta = `${REGISTRY_URL.replace("ccompat/v6", "registry/v2")}/groups/default/artifacts/${topic.name}-value/meta`;
    const { globalId } = await (await fetch(meta)).json();
    const value = (id) => write({ id, place: { city: "Q" } }, record({ id: "int", place }));
    const inHeader = (id, name, bytes) => ({
      value: value(id).subarray(5),
      headers: { password: "hunter2", [name]: bytes },
    });
    await send(
      value(1),
      inHeader(2, "__value_schema_id", frame(write.id)),
      inHeader(300, "apicurio.value.globalId", long(globalId)),
      inHeader(4, "apicurio.value.contentId", frame(write.id).subarray(1)),
      { value: value(5), headers: { __value_schema_id: frame(write.id - 1) } },
    );
    expect(await job.run()).toMatchObject({ failed: 5 });
    expect((await select("error")).map(({ error }) => error)).toEqual(
      Array(5).fill(expect.stringContaining('set "registry"')),
    );

    job.write("mended.json", { ...job.config, ...withSource({ format: "avro", registry: REGISTRY_URL }) });
    const { code, stderr } = await spawnCli(["replay", "mended.json", "--failed"], { cwd: job.dir }).done;
    expect(code, stderr).toBe(0);
    expect(await select("id, ok, place.city AS city")).toEqual(
      [1, 2, 300, 4, 5].map((id) => ({ id, ok: true, city: "Q" })),
    );
    expect(api.calls).toHaveLength(5);
  });

  test("in JSON takes values with and without an id, and keeps the whole value of one that is broken or Avro", async () => {
    const { job, send, select } = await setUp({ registry: REGISTRY_URL });
    const { id } = await addSchema(
      `${job.name}-json`,
      { title: job.name, type: "object", properties: {} },
      { schemaType: "JSON" },
    );
    const bad = [framed(id, '{"id":'), (await addSchema(`${job.name}-avro`, USER))({ id: 1, name: "" })];
    await send(framed(id, '{"id":9007199254740993}'), JSON_ROW, ...bad);
    await job.run();

    expect(await select("input, error")).toEqual([
      { input: '{"id":9007199254740993}', error: null },
      { input: JSON_ROW, error: null },
      { input: bad[0].toString("base64"), error: expect.stringContaining("the row is not JSON") },
      { input: bad[1].toString("base64"), error: expect.stringContaining('Set "format: avro"') },
    ]);
  });
});
