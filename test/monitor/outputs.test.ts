import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client } from "minio";
import { describe, expect, test, vi } from "vitest";
import { clickhouseProxy, query } from "../support/clickhouse.js";
import { NO_SERVERS } from "../support/kafka.js";
import { tempDir, uniqueName } from "../support/project.js";
import { NO_S3 } from "../support/s3.js";
import { gate, until } from "../support/wait.js";
import { reportingWorker } from "./reporting-worker.js";

const { S3_ENDPOINT, S3_ACCESS_KEY, S3_SECRET_KEY } = process.env;

/** A new bucket on MinIO. `asGuest` names it with no keys, so its policy decides what rowcall may do. */
async function ownBucket() {
  const { hostname, port } = new URL(S3_ENDPOINT);
  const login = { accessKey: S3_ACCESS_KEY, secretKey: S3_SECRET_KEY, region: "us-east-1" };
  const client = new Client({ endPoint: hostname, port: Number(port), useSSL: false, ...login });
  const bucket = uniqueName().replaceAll("_", "-");
  await client.makeBucket(bucket);
  // This machine's own keys for AWS must not be found.
  for (const name of ["ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "ROLE_ARN", "WEB_IDENTITY_TOKEN_FILE", "PROFILE"])
    vi.stubEnv(`AWS_${name}`, "");
  for (const name of ["CONFIG_FILE", "SHARED_CREDENTIALS_FILE"]) vi.stubEnv(`AWS_${name}`, "/dev/null");
  const asGuest = { endpoint: S3_ENDPOINT, bucket };
  return {
    asGuest,
    /** In bytes. 0 is no quota. */
    setQuota(size) {
      const admin = { bucketName: "minio", objectName: "admin/v3/set-bucket-quota", query: `bucket=${bucket}` };
      return client.makeRequestAsyncOmit({ method: "PUT", ...admin }, JSON.stringify({ size, quotatype: "hard" }));
    },
    allowGuests(...Action) {
      const Resource = [bucket, `${bucket}/*`].map((name) => `arn:aws:s3:::${name}`);
      const Statement = [{ Effect: "Allow", Principal: { AWS: ["*"] }, Action, Resource }];
      return client.setBucketPolicy(bucket, JSON.stringify({ Version: "2012-10-17", Statement }));
    },
  };
}

async function workerAfterFirstReport(options) {
  const worker = await reportingWorker(options);
  await worker.send();
  await worker.health(({ sinks, reports }) => sinks[1]?.last_success && reports[1]?.last_success);
  return worker;
}

/** Breaks one step of reporting, checks what health and metrics show, and mends it. */
async function expectDegraded(worker, step, error, [harm, mend]) {
  const [label, stepOf] = [`step="${step}"`, ({ reports }) => reports.find((one) => one.step === step)];
  const [before, rows] = [await worker.metric("report_minutes_total", label), await worker.metric("sink_rows_total")];
  await harm();
  await worker.send();
  const isSettled = (body) => body.sinks.every((sink) => sink.waiting_rows === 0);
  const health = await worker.health(
    (body) =>
      stepOf(body).last_error?.match(error) && !stepOf(body).up && stepOf(body).late_seconds > 0.3 && isSettled(body),
  );

  expect(health).toMatchObject({ status: "degraded", live: 200, ready: 200, sinks: [{ up: true }, { up: true }] });
  expect(health.waiting_for).toEqual([step === "write" ? "the report" : "the report's URL"]);
  expect(JSON.stringify(health)).not.toContain("secret");
  expect(await worker.metric("report_up", label)).toBe(0);
  expect(await worker.metric("report_errors_total", label)).toBeGreaterThan(0);
  expect(await worker.metric("report_late_seconds", label)).toBeGreaterThan(0.3);
  expect(await worker.metric("waiting", "the report")).toBe(1);
  expect(await worker.metric("sink_rows_total")).toBe(rows + 1);
  await mend();
  await worker.health((body) => body.status === "ok" && stepOf(body).late_seconds === 0);
  expect(await worker.metric("report_up", label)).toBe(1);
  expect(await worker.metric("report_minutes_total", label)).toBeGreaterThan(before);
}

/** Breaks one sink, checks what health and metrics show, and mends it. */
async function expectWaiting(worker, index, error, [harm, mend]) {
  const { sink, errors } = (await worker.health(() => true)).sinks[index];
  const rows = await worker.metric("sink_rows_total", sink);
  await harm();
  await worker.send();
  // Four tries take longer than stall_after.
  const health = await worker.health(({ sinks }) => sinks[index].errors > errors + 3);

  expect(health).toMatchObject({ status: "waiting", live: 200, ready: 503, waiting_for: [sink] });
  expect(health.sinks[index]).toMatchObject({ up: false, waiting_rows: 1, last_error: expect.stringMatching(error) });
  expect(health.sinks[1 - index].up).toBe(true);
  for (const [name, value] of Object.entries({ sink_up: 0, sink_waiting_rows: 1, waiting: 1 }))
    expect(await worker.metric(name, sink), name).toBe(value);
  expect(await worker.metric("sink_errors_total", sink)).toBeGreaterThan(3);
  const failedAt = Date.now() / 1000;
  expect(await worker.metric("sink_last_success_timestamp_seconds", sink)).toBeLessThan(failedAt);
  await mend();
  await worker.health(({ status, sinks }) => status === "ok" && sinks.every((one) => one.waiting_rows === 0));
  expect(await worker.metric("sink_rows_total", sink)).toBe(rows + 1);
  expect(await worker.metric("sink_last_success_timestamp_seconds", sink)).toBeGreaterThan(failedAt);
}

const quotaOf = (bucket) => [() => bucket.setQuota(1), () => bucket.setQuota(0)];
const rightsTo = (bucket) => [
  () => bucket.allowGuests("s3:GetObject", "s3:ListBucket"),
  () => bucket.allowGuests("s3:*"),
];

describe.skipIf(NO_SERVERS || NO_S3)("health and metrics show", () => {
  test("the reports' bucket over its quota, and then without the right to write", async () => {
    const bucket = await ownBucket();
    await bucket.allowGuests("s3:*");
    const worker = await workerAfterFirstReport({ report: { to: bucket.asGuest } });

    await expectDegraded(worker, "write", /quota/i, quotaOf(bucket));
    await expectDegraded(worker, "write", /AccessDenied/, rightsTo(bucket));
  });

  test("a sink's bucket over its quota, and then without the right to write", async () => {
    const bucket = await ownBucket();
    await bucket.allowGuests("s3:*");
    const worker = await workerAfterFirstReport({ objects: bucket.asGuest });

    await expectWaiting(worker, 1, /quota/i, quotaOf(bucket));
    await expectWaiting(worker, 1, /AccessDenied/, rightsTo(bucket));
  });

  test("a ClickHouse that has no room on its disk, and then makes the user read-only", async () => {
    let isReadOnly = false;
    const clickhouse = await clickhouseProxy(({ isInsert, settings }) => {
      if (isInsert && isReadOnly) settings.set("readonly", "1");
    });
    const worker = await workerAfterFirstReport({ clickhouse });
    const setReadOnly = (value) => () => {
      isReadOnly = value;
    };
    const reserve = (bytes) => () =>
      query(`ALTER TABLE ${worker.job.name}_raw MODIFY SETTING min_free_disk_bytes_to_perform_insert = ${bytes}`);

    await expectWaiting(worker, 0, /enough free space/, [reserve(2 ** 52), reserve(0)]);
    await expectWaiting(worker, 0, /READONLY/, [setReadOnly(true), setReadOnly(false)]);
  });

  test("a report's URL that refuses its token, until the token's file has a new one", async () => {
    const token = join(tempDir({ token: "the-first-secret" }), "token");
    const worker = await workerAfterFirstReport({ report: { headers: { authorization: `Bearer \${file:${token}}` } } });
    const accept = (secret) => {
      worker.answers.hook = ({ headers }) => (headers.authorization === `Bearer ${secret}` ? {} : { status: 401 });
    };

    await expectDegraded(worker, "post", /HTTP 401/, [
      () => accept("the-next-secret"),
      () => writeFileSync(token, "the-next-secret"),
    ]);
  });

  test("a report's URL that is down or refuses a report, and a stall meanwhile", async () => {
    const worker = await workerAfterFirstReport();
    await expectDegraded(worker, "post", /ECONNREFUSED/, [worker.hook.stop, worker.hook.start]);

    worker.answers.hook = () => ({ status: 422 });
    await worker.send();
    const refused = await worker.health(({ status }) => status === "degraded");
    expect(refused).toMatchObject({ waiting_for: [], reports: [{ up: true }, { up: false }] });
    expect(refused.reports[1].last_error).toContain("HTTP 422");
    expect(await worker.metric("report_refusals_total")).toBeGreaterThan(0);

    // No row waits for a report, so a failing report must not excuse a worker that gets nowhere.
    worker.answers.hook = () => ({ status: 503 });
    await worker.send();
    await until(() => worker.metric("waiting", "the report"));
    const release = gate();
    worker.answers.api = () => release.opened;
    await worker.send();
    expect(await worker.health(({ status }) => status === "stalled")).toMatchObject({ live: 503 });
    release.open();
  });
});
