import { readdirSync } from "node:fs";
import { createServer, request } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { Client } from "minio";
import { onTestFinished } from "vitest";
import { localFile } from "../../src/core/random-access.js";
import { openRowFile } from "../../src/store/row-files.js";
import { tempDir, uniqueName } from "./project.js";

const { S3_ENDPOINT, S3_ACCESS_KEY, S3_SECRET_KEY } = process.env;
export const NO_S3 = !S3_ENDPOINT;
export const BUCKET = "rowcall-test";

/** A new prefix in the test bucket. `options` names it in a config. */
export async function s3Place() {
  const { hostname, port, protocol } = new URL(S3_ENDPOINT);
  const login = { accessKey: S3_ACCESS_KEY, secretKey: S3_SECRET_KEY, region: "us-east-1" };
  const client = new Client({ endPoint: hostname, port: Number(port), useSSL: protocol === "https:", ...login });
  if (!(await client.bucketExists(BUCKET))) await client.makeBucket(BUCKET).catch(() => {});
  const prefix = uniqueName();
  const place = {
    options: { endpoint: S3_ENDPOINT, bucket: BUCKET, prefix, access_key: S3_ACCESS_KEY, secret_key: S3_SECRET_KEY },
    prefix,
    keys: async () =>
      (await client.listObjectsV2(BUCKET, `${prefix}/`, true).toArray()).map(({ name }) =>
        name.slice(prefix.length + 1),
      ),
    put: (key, content) => client.putObject(BUCKET, `${prefix}/${key}`, content),
    get: async (key) => buffer(await client.getObject(BUCKET, `${prefix}/${key}`)),
    /** A folder with a copy of every object. */
    async download() {
      const dir = tempDir();
      for (const key of await place.keys()) await client.fGetObject(BUCKET, `${prefix}/${key}`, join(dir, key));
      return dir;
    },
  };
  return place;
}

export function objectsIn(dir) {
  const names = readdirSync(dir, { recursive: true }).filter((name) => /^[^.]*\.(parquet|avro)$/.test(name));
  return names.sort().map((name) => join(dir, name));
}

export async function rowsIn(dir) {
  const rows = [];
  for (const path of objectsIn(dir)) {
    const file = await openRowFile(path.split(".").at(-1), await localFile(path));
    for await (const { texts } of file.rows()) rows.push(...texts.map((text) => JSON.parse(text)));
  }
  return rows;
}

/**
 * Stands before the real store. `meddle` may return "hang", "lose the answer", a status, or a function that changes
 * the store's status. A promise of one holds the request. Requests keep their Host header, so their
 * signatures hold.
 */
export async function s3Proxy(meddle) {
  const server = createServer(async (incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const fate = await meddle({ method, url, headers });
    if (fate === "hang") return;
    if (typeof fate === "number") return void incoming.resume().on("end", () => outgoing.writeHead(fate).end("busy"));
    const passed = request(S3_ENDPOINT + url, { method, headers }, (answer) => {
      if (fate === "lose the answer") return void answer.resume().on("end", () => outgoing.destroy());
      answer.pipe(outgoing.writeHead(fate?.(answer.statusCode) ?? answer.statusCode, answer.headers));
    });
    incoming.pipe(passed.on("error", () => outgoing.destroy()));
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
