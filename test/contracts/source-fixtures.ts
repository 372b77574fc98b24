// What sources.test.ts needs to know of each source. A fixture has:
//
//   type, name, skip
//   has      The source's traits, and "locate" if it can replay a range. The suite checks this list, and picks its tests by it.
//   missing  Options that name something which is not there. Left out where the source is always there.
//   ranges   How many ranges a load of 16,000 rows has, if it has several.
//   fill     Makes a source with the rows {id: 0, note: "row 0"} and so on, which tests only read. It gives:
//              source        The config's section.
//              files         Files to put beside the config.
//              load          The load's name, where the source cannot tell one load from another.
//              traces(name)  What the pipeline of this name has left on the server.
//              add(count)    For a source with no end: adds further rows.

import avsc from "avsc";
import { ROW_FILE_WRITERS } from "../../src/formats/row-files.js";
import { recordFrom } from "../../src/types/schema.js";
import { BUCKET, NO_S3, s3Place } from "../support/bucket.js";
import { idsTable, MARIADB, MYSQL, POSTGRESQL } from "../support/databases.js";
import { BROKERS, createTopic } from "../support/kafka.js";
import { addSchema, frame, NO_REGISTRY, REGISTRY_URL } from "../support/registry.js";
import { jsonl } from "../support/run.js";
import { record } from "../support/schemas.js";
import { range } from "../support/wait.js";

const SCHEMA = record({ id: "int", note: "string" });

export const rowsOf = (count, from = 0) => range(count, from).map((id) => ({ id, note: `row ${id}` }));

const csv = (rows) => `id,note\n${rows.map(({ id, note }) => `${id},${note}\n`).join("")}`;

export async function rowFile(format, rows) {
  const chunks = [];
  const schema = recordFrom(SCHEMA);
  const writer = ROW_FILE_WRITERS[format](schema, {}, (chunk) => chunks.push(chunk));
  if (rows.length > 0) await writer.add(rows.map(Object.values));
  await writer.finish();
  return Buffer.concat(chunks);
}

async function avroWriter(topic) {
  const [{ id }, type] = [await addSchema(`${topic}-value`, SCHEMA), avsc.Type.forSchema(SCHEMA)];
  return (row) => Buffer.concat([frame(id), type.toBuffer(row)]);
}

function file(format, contentOf, traits = []) {
  const path = `rows.${format}`;
  return {
    type: "file",
    name: `a ${format} file`,
    has: ["hasEnd", "stableOffsets", "hasOnePartition", "whyNotShared", "locate", ...traits],
    missing: { path: `no-${path}` },
    fill: async (count) => ({
      source: { type: "file", path },
      files: { [path]: await contentOf(rowsOf(count)) },
    }),
  };
}

/** Two files, under a folder, a glob or a prefix. `place` stores them, and gives the source's keys and the local files. */
function several(name, format, place, traits = [], skip = false) {
  return {
    type: "file",
    name,
    skip,
    has: ["hasEnd", "stableOffsets", "whyNotShared", "locate", ...traits],
    missing: { path: `no-such-*.${format}` },
    async fill(count) {
      const contentOf = format === "csv" ? csv : (rows) => rowFile(format, rows);
      const halves = [rowsOf(count / 2), rowsOf(count / 2, count / 2)];
      const { files, ...source } = await place({
        [`a.${format}`]: await contentOf(halves[0]),
        [`b.${format}`]: await contentOf(halves[1]),
      });
      return { source: { type: "file", ...source }, files };
    },
  };
}

async function inBucket(files, path) {
  const { prefix, put, options } = await s3Place();
  for (const [name, content] of Object.entries(files)) await put(name, content);
  const { endpoint, access_key, secret_key } = options;
  return { path: `s3://${BUCKET}/${prefix}/${path}`, endpoint, access_key, secret_key };
}

function kafka(format) {
  const isAvro = format === "avro";
  return {
    type: "kafka",
    name: isAvro ? "an Avro topic with a registry" : "a JSON topic",
    skip: !BROKERS || (isAvro && NO_REGISTRY),
    has: ["stableOffsets", "commitsOffsets", "hasKeys", "topic", "locate", ...(isAvro ? ["bringsSchema"] : [])],
    missing: { topic: "no-such-topic" },
    async fill(count) {
      const topic = await createTopic(2);
      const write = isAvro ? await avroWriter(topic.name) : JSON.stringify;
      const send = (rows) =>
        topic.send(rows.map((row) => ({ partition: row.id % 2, key: `key ${row.id}`, value: write(row) })));
      await send(rowsOf(count));
      return {
        source: {
          type: "kafka",
          brokers: BROKERS,
          topic: topic.name,
          format,
          registry: isAvro ? REGISTRY_URL : undefined,
        },
        traces: async (name) =>
          (await topic.admin((admin) => admin.listGroups())).groups.filter(({ groupId }) => groupId === name),
        add: (more) => send(rowsOf(more, count)),
      };
    },
  };
}

function table(database, split = undefined) {
  return {
    type: "database",
    name: `a ${database.name} table${split ? " in ranges" : ""}`,
    skip: !database.url,
    has: ["hasEnd", "hasPrimaryKey", "bringsSchema", "whyNotShared", ...(split ? ["whyUnordered"] : [])],
    missing: { table: "no_such_table" },
    ranges: split && 4,
    async fill(count) {
      const { source, run } = await idsTable(database, count || 1, { split });
      if (count === 0) await run("DELETE FROM $T");
      return { source };
    },
  };
}

const iterable = {
  type: "iterable",
  name: "a program's iterable",
  has: ["hasEnd", "stableOffsets", "hasOnePartition", "whyNotShared"],
  fill: async (count) => ({ source: { type: "iterable", rows: () => rowsOf(count) }, load: "monday" }),
};

const example = {
  type: "numbers",
  name: "the example source",
  has: ["hasEnd", "stableOffsets", "hasOnePartition", "whyNotShared"],
  fill: async (count) => ({ source: { type: "numbers", count } }),
};

export const SOURCE_FIXTURES = [
  file("csv", csv),
  file("jsonl", jsonl),
  file("avro", (rows) => rowFile("avro", rows), ["bringsSchema"]),
  file("parquet", (rows) => rowFile("parquet", rows), ["bringsSchema"]),
  several("a folder of CSV files", "csv", (files) => ({ path: ".", format: "csv", files })),
  several("a glob of Parquet objects", "parquet", (files) => inBucket(files, "*.parquet"), ["bringsSchema"], NO_S3),
  kafka("json"),
  kafka("avro"),
  table(MYSQL, { column: "id", width: 8000, partitions: 2 }),
  ...[POSTGRESQL, MARIADB].flatMap((database) => [
    table(database),
    table(database, { column: "id", width: 8000, partitions: 2 }),
  ]),
  iterable,
  example,
];
