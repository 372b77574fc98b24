import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { CLICKHOUSE_URL } from "../../../support/clickhouse.js";
import { BROKERS, NO_SERVERS } from "../../../support/kafka.js";
import { LAKES, useJudge } from "../../../support/lake.js";
import { confluentProduce, EVERY_PROTO_TYPE, NO_PYTHON, peer } from "../../../support/peer.js";
import { NO_REGISTRY, REGISTRY_URL, startContextRegistry } from "../../../support/registry.js";
import { objectsIn } from "../../../support/s3.js";
import { record } from "../../../support/schemas.js";
import { setUp } from "./setup.js";

const FULL = {
  ...{ id: -1, s32: -(2 ** 31), u32: 2 ** 32 - 1, f32: 2 ** 32 - 1, sf32: -5, big: "-9223372036854775808" },
  ...{ s64: "9007199254740993", u64: "18446744073709551615", f64: "18446744073709551614", sf64: "-9007199254740993" },
  ...{ ratio: 1.1, exact: "NaN", flag: true, text: '"\\ \0 𝄞', blob: "AP8=", kind: "B", maybe: 0 },
  ...{ packed: [-1, 300], unpacked: [0.5, 2], scores: { x: 1.5 }, links: { "-7": {} }, phone: 0 },
  ...{ place: { city: "Quito", streetname: [{ text: "one" }] }, chain: { label: "a", next: { label: "b" } } },
  ...{ at: "1969-12-31T23:59:59.123456789Z", took: "-0.500s", wrapped: "0", extra: { a: [1, null, "x", { b: true }] } },
};
const FULL_ROW =
  '{"id":-1,"s32":-2147483648,"u32":4294967295,"f32":4294967295,"sf32":-5,"big":-9223372036854775808,' +
  '"s64":9007199254740993,"u64":18446744073709551615,"f64":18446744073709551614,"sf64":-9007199254740993,' +
  '"ratio":1.1,"exact":"NaN","flag":true,"text":"\\"\\\\ \\u0000 𝄞","blob":"AP8=","kind":"B","maybe":0,' +
  '"packed":[-1,300],"unpacked":[0.5,2],"scores":{"x":1.5},"links":{"-7":{"label":"","next":null}},"email":null,"phone":0,' +
  '"place":{"city":"Quito","altitude":-9007199254740993,"flag":"Af8iYQ==","motto":"tromsø \\"n\\"\\n// default = 1,",' +
  '"size":"LARGE","depth":"-Infinity","zip":null,"streetname":[{"text":"one"}]},' +
  '"chain":{"label":"a","next":{"label":"b","next":null}},"at":"1969-12-31T23:59:59.123456789Z","took":"-0.500s",' +
  '"wrapped":0,"extra":{"a":[1,null,"x",{"b":true}]}}';
const EMPTY_ROW =
  '{"id":0,"s32":0,"u32":0,"f32":0,"sf32":0,"big":0,"s64":0,"u64":0,"f64":0,"sf64":0,"ratio":0,"exact":0,"flag":false,' +
  '"text":"","blob":"","kind":"UNKNOWN","maybe":null,"packed":[],"unpacked":[],"scores":{},"links":{},"email":null,' +
  '"phone":null,"place":null,"chain":null,"at":null,"took":null,"wrapped":null,"extra":null}';

const judge = useJudge();

describe.skipIf(NO_SERVERS || NO_REGISTRY || NO_PYTHON)("records that Confluent's serializers wrote", () => {
  test("in Protobuf keep every value: with no registry, with Apicurio, and with a GUID in a header", async () => {
    const double = await startContextRegistry();
    const lake = await LAKES["a folder"]();
    const files = ["avro", "parquet"].map((format) => ({ type: "s3", path: format, format }));
    const sinks = [{ type: "clickhouse", url: CLICKHOUSE_URL }, ...files, lake.sink];
    const [plain, framed, inHeader] = await Promise.all([
      setUp({ format: "protobuf", schema: EVERY_PROTO_TYPE }, { sinks }),
      setUp({ format: "protobuf", registry: REGISTRY_URL }),
      setUp({ format: "protobuf", registry: double.url }),
    ]);
    const common = { format: "protobuf", rows: [FULL, {}] };
    await confluentProduce(BROKERS, [
      { ...common, topic: plain.topic.name },
      { ...common, topic: framed.topic.name, registry: REGISTRY_URL },
      { ...common, topic: inHeader.topic.name, registry: double.url, inHeader: true },
    ]);

    const check = async ({ job, inputs, select }) => {
      expect(await job.run()).toMatchObject({ ok: 2 });
      expect(await inputs()).toEqual([FULL_ROW, EMPTY_ROW]);
      const columns =
        "toString(u64) AS u, toString(big) AS b, toString(at) AS t, place.size AS size, chain.next AS next, extra";
      expect((await select(columns))[0]).toEqual({
        ...{ u: FULL.u64, b: FULL.big, t: "1969-12-31 23:59:59.123456", size: "LARGE" },
        ...{ next: '{"label":"b","next":null}', extra: JSON.stringify(FULL.extra) },
      });
    };
    await Promise.all([plain, framed, inHeader].map(check));
    const [avro, parquet] = await Promise.all(
      files.map(({ path }) => peer(`read_${path}`, ...objectsIn(join(plain.job.dir, path)))),
    );
    for (const rows of [avro.rows, parquet.flatMap(({ rows }) => rows), await judge("read", lake.where)])
      expect(rows.find(({ id }) => id === -1)).toMatchObject({
        ...{ u64: FULL.u64, big: FULL.big, blob: "00ff", at: "1969-12-31T23:59:59.123456+00:00", email: null },
        ...{ scores: { x: 1.5 }, place: { city: "Quito", zip: null }, extra: JSON.stringify(FULL.extra) },
      });
  });

  test("as JSON, as a union with references, by record name and with a GUID are read", async () => {
    const double = await startContextRegistry();
    const unique = `n${Date.now()}`;
    const placed = record({ id: "int", total: "int" }, `${unique}.Placed`);
    const shipped = record({ id: "long", total: "string", carrier: "string" }, `${unique}.Shipped`);
    const subject = [placed.name, shipped.name];
    const [json, union, byName, inHeader] = await Promise.all([
      setUp({ registry: REGISTRY_URL }),
      setUp({ format: "avro", registry: double.url }, { where: 'row._type != "Other"' }),
      setUp({ format: "avro", registry: { url: REGISTRY_URL, subject } }),
      setUp({ format: "avro", registry: double.url }),
    ]);
    for (const schema of [placed, shipped]) double.add(schema.name, schema);
    const references = subject.map((name) => ({ name, subject: name, version: 1 }));
    const rows = [
      { id: 1, total: 5 },
      { id: 2, total: "five", carrier: "DHL" },
    ];
    const jsonSchema = { title: unique, type: "object", properties: { id: { type: "integer" } } };
    await confluentProduce(BROKERS, [
      { format: "json", topic: json.topic.name, registry: REGISTRY_URL, schema: jsonSchema, rows },
      {
        ...{ format: "avro", topic: union.topic.name, registry: double.url, references },
        schema: [...subject, record({}, "Other")],
        rows: [
          [placed.name, rows[0]],
          ["Other", {}],
          [shipped.name, rows[1]],
        ],
      },
      ...[placed, shipped].map((schema, at) => ({
        ...{ format: "avro", topic: byName.topic.name, registry: REGISTRY_URL, byRecordName: true, schema },
        rows: [rows[at]],
      })),
      {
        format: "avro",
        topic: inHeader.topic.name,
        registry: double.url,
        inHeader: true,
        schema: placed,
        rows: [rows[0]],
      },
    ]);
    await Promise.all([json, union, byName, inHeader].map(({ job }) => job.run()));

    expect((await json.inputs()).map((text) => JSON.parse(text))).toEqual(rows);
    expect(await inHeader.select("id, total")).toEqual([rows[0]]);
    for (const { select, inputs } of [union, byName]) {
      expect(await select("_type, toInt32(id) AS n, total, carrier")).toEqual([
        { _type: placed.name, n: 1, total: "5", carrier: null },
        { _type: shipped.name, n: 2, total: "five", carrier: "DHL" },
      ]);
      expect(await inputs()).toEqual(rows.map((row, at) => JSON.stringify({ _type: subject[at], ...row })));
    }
  });
});
