import { createServer, request } from "node:http";
import { onTestFinished } from "vitest";
import { MinioAdmin } from "../../scripts/minio-admin.js";
import { localFile } from "../../src/formats/byte-source.js";
import { openRowFile } from "../../src/formats/row-files.js";
import { objectsIn } from "./bucket.js";

export { BUCKET, NO_S3, objectsIn, s3Place } from "./bucket.js";

const { S3_ENDPOINT, S3_ACCESS_KEY, S3_SECRET_KEY } = process.env;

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

/** Makes users and temporary keys on the tests' MinIO. */
export const minioAdmin = new MinioAdmin(S3_ENDPOINT, { access_key: S3_ACCESS_KEY, secret_key: S3_SECRET_KEY });
