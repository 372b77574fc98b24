import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { leastPolicy } from "../../../scripts/minio-admin.js";
import { createStore } from "../../../src/clients/object-store/open-store.js";
import { storeOptions } from "../../../src/clients/object-store/options.js";
import { planStore } from "../../../src/clients/plan.js";
import { checkConfig } from "../../../src/config/load.js";
import { FatalError, OutageError } from "../../../src/core/errors.js";
import { Secrets } from "../../../src/core/secrets.js";
import { webIdentity } from "../../../src/http/aws/web-identity.js";
import { startApi } from "../../support/api.js";
import { makeCertificates, NO_OPENSSL } from "../../support/certificates.js";
import { runRows } from "../../support/in-process.js";
import { idsCsv, project, tempDir } from "../../support/project.js";
import { localProject } from "../../support/run.js";
import { BUCKET, minioAdmin, NO_S3, rowsIn, s3Place, s3Proxy } from "../../support/s3.js";
import { virtualClock } from "../../support/virtual-clock.js";
import { until } from "../../support/wait.js";

const ROLE = "arn:aws:iam::123456789012:role/worker";
const FROM_FILES = Object.fromEntries(
  ["access_key", "secret_key", "session_token"].map((key) => [key, `\${file:${key}}`]),
);
const ini = (header, keys) =>
  `[${header}]\naws_access_key_id = ${keys.access_key}\naws_secret_access_key=${keys.secret_key} # mine\r\naws_session_token = ${keys.session_token ?? ""}\n`;
const writeAll = (dir, files) => {
  for (const [name, content] of Object.entries(files)) writeFileSync(join(dir, name), `${content}`);
};

async function openStore(written, dir = ".", env = {}) {
  const { config, secrets } = checkConfig(written, dir, env, storeOptions);
  const store = await createStore(planStore(config, { baseDir: dir, env, secrets }));
  onTestFinished(() => store.close());
  return Object.assign(store, { secrets });
}

/** A prefix with no keys, and logins that have exactly the least policy for it. */
async function restricted() {
  const place = await s3Place();
  const { access_key: _, secret_key: __, ...where } = place.options;
  const user = (policy = leastPolicy(BUCKET, place.prefix)) => minioAdmin.addUser(policy);
  async function temporary() {
    const owner = await user();
    return { keys: await minioAdmin.temporaryKeys(owner), revoke: () => minioAdmin.removeUser(owner) };
  }
  return { place, where, user, temporary };
}

/** An STS that answers with `sts.keys`, or with `sts.failure`. */
async function startSts(keys, dir = tempDir({ token: "jwt-number-1\n" })) {
  const sts = { keys, failure: undefined, dir };
  const api = await startApi(() => {
    const { access_key, secret_key, session_token } = sts.keys;
    const expiry = new Date(Date.now() + 3_600_000).toISOString();
    const body = `<Credentials><AccessKeyId>${access_key}</AccessKeyId><SecretAccessKey>${secret_key}</SecretAccessKey><SessionToken>\n${session_token}\n</SessionToken><Expiration>${expiry}</Expiration></Credentials>`;
    return sts.failure ?? { body };
  });
  const env = { AWS_ENDPOINT_URL_STS: api.url, AWS_ROLE_ARN: ROLE, AWS_WEB_IDENTITY_TOKEN_FILE: join(dir, "token") };
  return Object.assign(sts, {
    api,
    env,
    forms: () => api.calls.map(({ body }) => Object.fromEntries(new URLSearchParams(body))),
  });
}

describe.skipIf(NO_S3)("keys that rotate", () => {
  test("a run goes on when its keys are revoked before their files change, and hides the new ones", async () => {
    const { place, where, temporary } = await restricted();
    const [first, second] = [await temporary(), await temporary()];
    const api = await startApi(({ id }) => (id === "20" ? first.revoke() : undefined));
    const sinks = [{ type: "s3", ...where, ...FROM_FILES, object: { rows: 10 } }];
    const config = { request: { url: `${api.url}/{id}` }, concurrency: 1, sinks };
    const job = localProject(config, { "rows.csv": idsCsv(50), ...first.keys });
    const done = job.run();
    const warning = await until(() => job.logs.find(({ level }) => level === "warn"));
    writeAll(job.dir, second.keys);

    expect(await done).toMatchObject({ ok: 50, failed: 0 });
    expect(warning.message).toContain(`${where.endpoint} refuses "access_key", "session_token" and "secret_key"`);
    expect(await rowsIn(await place.download())).toHaveLength(50);
    expect(api.calls).toHaveLength(50);
  });

  test("a profile is read again, also for a HEAD, and a half-written file is passed over", async () => {
    const { where, temporary } = await restricted();
    const [first, second] = [await temporary(), await temporary()];
    const other = ini("default", { access_key: "other", secret_key: "other-secret" });
    const dir = tempDir({ credentials: other + ini("work", first.keys) });
    const store = await openStore(where, dir, {
      AWS_SHARED_CREDENTIALS_FILE: join(dir, "credentials"),
      AWS_PROFILE: "work",
    });
    await store.put("a", Buffer.from("1"));
    writeAll(dir, { credentials: `${other}[work]\naws_access_key_id = ${second.keys.access_key}` });
    store.secrets.files.follow("", "").reread();
    await store.put("b", Buffer.from("2"));
    await first.revoke();
    writeAll(dir, { credentials: other + ini("work", second.keys) });

    expect((await store.file("b")).byteLength).toBe(1);
    expect(store.secrets.scrub(`${second.keys.secret_key} ${second.keys.session_token}`)).toBe("[redacted] [redacted]");
  });

  test("wrong keys are named with their server, and never printed", async () => {
    const { where } = await restricted();
    const store = await openStore(where, ".", { AWS_ACCESS_KEY_ID: "nobody", AWS_SECRET_ACCESS_KEY: "wrong-secret" });
    const error = await store.exists().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(FatalError);
    expect(error.message).toContain(
      `${where.endpoint} refuses the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY`,
    );
    expect(error.message).not.toContain("wrong-secret");
  });
});

describe.skipIf(NO_S3)("AWS's variables and files", () => {
  test("give the endpoint, the keys, and the region that the store will not tell", async () => {
    const { where, user } = await restricted();
    const signatures = [];
    const endpoint = await s3Proxy(({ url, headers }) => {
      signatures.push(headers.authorization);
      return url.endsWith("?location") || headers.authorization.includes("/us-east-1/") ? 403 : undefined;
    });
    const config = `[profile work]\nregion = eu-north-1\ns3 =\n  region = nested\nendpoint_url = ${endpoint}\n${ini("profile work", await user())}`;
    const dir = tempDir({ config });
    const written = { bucket: BUCKET, prefix: where.prefix, profile: "work" };
    const env = { AWS_CONFIG_FILE: join(dir, "config"), AWS_ACCESS_KEY_ID: "not", AWS_SECRET_ACCESS_KEY: "these" };
    // Were the profile's endpoint lost, the store would call Amazon.
    expect(planStore(storeOptions.parse(written), { baseDir: dir, env }).endpoint).toBe(endpoint);

    expect(await (await openStore(written, dir, env)).exists()).toBe(true);
    expect(signatures.at(-1)).toContain("/eu-north-1/s3/");
  });

  test.each([
    ["[other]\nregion = x", {}, 'the AWS profile "work" is not in'],
    ["[work]\nsso_session = mine", {}, "has sso_session, which rowcall lacks"],
    ["[work]\nrole_arn = r\ncredential_source = Ec2InstanceMetadata", {}, "has credential_source, which rowcall lacks"],
    ["[work]\naws_access_key_id = a", {}, "lacks aws_access_key_id or aws_secret_access_key"],
    ["", { access_key: "a", secret_key: "b" }, 'both "profile" and "access_key"'],
    ["", { access_key: "a", secret_key: "b", virtual_host: true }, "Use a name"],
  ])("the profile %j with %j is refused", async (credentials, more, message) => {
    const env = { AWS_SHARED_CREDENTIALS_FILE: join(tempDir({ credentials }), "credentials") };
    const written = { endpoint: "http://127.0.0.1:1", bucket: BUCKET, profile: "work", ...more };
    await expect(openStore(written, ".", env)).rejects.toThrow(message);
  });

  test("AWS_REGION does not overrule us-east-1 where that works", async () => {
    const { where, user } = await restricted();
    const keys = await user();
    const endpoint = await s3Proxy(({ url, headers }) =>
      url.endsWith("?location") || !headers.authorization.includes("/us-east-1/") ? 403 : undefined,
    );
    const written = { endpoint, bucket: BUCKET, prefix: where.prefix, ...keys };
    expect(await (await openStore(written, ".", { AWS_REGION: "eu-west-1" })).exists()).toBe(true);
  });

  test("an endpoint that is meant for other keys does not move a store", () => {
    const dir = tempDir({ config: "[default]\nendpoint_url = http://127.0.0.1:1" });
    const endpointOf = (written, env) =>
      planStore(storeOptions.parse({ bucket: BUCKET, ...written }), { baseDir: dir, env }).endpoint;
    const keys = { AWS_ACCESS_KEY_ID: "a", AWS_SECRET_ACCESS_KEY: "b" };
    const named = { AWS_ENDPOINT_URL: "http://127.0.0.1:2" };
    expect(endpointOf({}, { ...keys, ...named })).toBe(named.AWS_ENDPOINT_URL);
    expect(endpointOf({}, { ...keys, AWS_CONFIG_FILE: join(dir, "config") })).toBeUndefined();
    expect(endpointOf({ access_key: "a", secret_key: "b" }, named)).toBeUndefined();
  });

  test.each(["InvalidAccessKeyId", "AccessDenied", "no keys from STS"])(
    "a public bucket is still used where the machine's keys give %s",
    async (code) => {
      const refusal = { status: 403, body: `<Error><Code>${code}</Code></Error>` };
      const api = await startApi(({ headers }) => (headers.authorization ? refusal : { body: "public" }));
      const dir = tempDir({ credentials: ini("default", { access_key: "a", secret_key: "b" }) });
      const sts = Object.assign(await startSts({}), { failure: { status: 503 } });
      const env = code.endsWith("STS") ? sts.env : { AWS_SHARED_CREDENTIALS_FILE: join(dir, "credentials") };
      const store = await openStore({ endpoint: api.url, region: "r", bucket: "open" }, dir, env);
      expect(`${await store.get("a")} ${await store.get("b")}`).toBe("public public");
    },
  );

  test("a web identity gives keys that MinIO accepts, and new ones when those are revoked", async () => {
    const { where, temporary } = await restricted();
    const [first, second] = [await temporary(), await temporary()];
    const sts = await startSts(first.keys);
    const store = await openStore(where, ".", sts.env);
    await store.put("a", Buffer.from("1"));
    sts.keys = second.keys;
    await first.revoke();

    expect(
      `${await until(() => store.get("a").catch((error) => void expect(error).toBeInstanceOf(OutageError)))}`,
    ).toBe("1");
    expect(sts.forms()[0]).toMatchObject({
      Action: "AssumeRoleWithWebIdentity",
      RoleArn: ROLE,
      WebIdentityToken: "jwt-number-1",
    });
  });

  test("aws_sigv4 signs with a web identity, and waits while STS is down", async () => {
    const { place, where, temporary } = await restricted();
    await place.put("0", "{}");
    const sts = await startSts((await temporary()).keys);
    sts.failure = { status: 503 };
    const request = {
      url: `${where.endpoint}/${BUCKET}/${place.prefix}/{id}`,
      auth: { type: "aws_sigv4", service: "s3" },
    };
    const done = runRows(1, { request }, { env: { ...sts.env, AWS_REGION: "us-east-1" } });
    await until(() => sts.api.calls.length > 0);
    sts.failure = undefined;
    expect(await done).toMatchObject([{ ok: true, http_status: 200 }]);
  });
});

describe("a web identity", () => {
  const keysNumber = (n) => ({ access_key: `id-${n}`, secret_key: `secret-${n}`, session_token: `session-${n}` });

  test("is renewed at half its life with the file's present token, and outlasts a dead STS until it expires", async () => {
    const [sts, clock, secrets] = [await startSts(keysNumber(1)), virtualClock(), new Secrets()];
    const source = webIdentity({ arn: ROLE, tokenFile: join(sts.dir, "token"), url: sts.api.url }, secrets, clock);
    const keysAt = async (minutes) => {
      clock.runSync(minutes * 60_000);
      await source.ready();
      return source.keys().access_key;
    };
    expect([await keysAt(0), await keysAt(29)]).toEqual(["id-1", "id-1"]);
    sts.keys = keysNumber(2);
    writeAll(sts.dir, { token: "jwt-number-2" });
    secrets.files.follow("", "").reread();
    await until(async () => (await keysAt(31)) === "id-2");
    expect(sts.forms().map((form) => form.WebIdentityToken)).toEqual(["jwt-number-1", "jwt-number-2"]);
    expect(secrets.scrub("jwt-number-2 secret-2 session-2")).toBe("[redacted] [redacted] [redacted]");

    sts.failure = { status: 400, body: "<Error><Code>IDPCommunicationError</Code></Error>" };
    expect(await keysAt(80)).toBe("id-2");
    await expect(keysAt(90)).rejects.toMatchObject({ kind: "connection" });
    [sts.keys, sts.failure] = [keysNumber(3), undefined];
    expect(await keysAt(91)).toBe("id-3");
  });

  test("makes a dead STS an outage, and names a token that STS refuses", async () => {
    const sts = await startSts(keysNumber(1));
    const store = await openStore({ endpoint: "http://127.0.0.1:1", bucket: BUCKET }, ".", sts.env);
    sts.failure = { status: 500 };
    await expect(store.exists()).rejects.toEqual(
      new OutageError(`STS at ${sts.api.url}: HTTP 500 Internal Server Error`),
    );
    sts.failure = { status: 400, body: "<Error><Code>InvalidIdentityToken</Code></Error>" };
    await expect(store.exists()).rejects.toThrow(
      `STS at ${sts.api.url} refuses the web identity token in ${join(sts.dir, "token")} for the role ${ROLE}`,
    );
  });
});

test("virtual_host puts the bucket in the host name", async () => {
  const api = await startApi(({ url }) => ({ body: url.endsWith("location") ? "<LocationConstraint/>" : "content" }));
  const endpoint = `http://localhost:${api.port}`;
  const store = await openStore({ endpoint, bucket: "data", virtual_host: true, access_key: "a", secret_key: "b" });
  expect(`${await store.get("key")}`).toBe("content");
  expect(api.calls.at(-1)).toMatchObject({ url: "/key", headers: { host: `data.localhost:${api.port}` } });
});

test.skipIf(NO_OPENSSL)("a store's certificates are read again", async () => {
  const [dir, next] = [tempDir(), makeCertificates(tempDir())];
  makeCertificates(dir);
  const api = await startApi(() => ({ body: "content" }), { tls: { ...next.server, ca: next.ca, requestCert: true } });
  const tls = { ca: "ca.pem", cert: "client.pem", key: "client.key" };
  const store = await openStore({ endpoint: api.url, region: "r", bucket: "data", tls }, dir);
  await expect(store.get("key")).rejects.toThrow(OutageError);
  writeAll(dir, { "ca.pem": next.ca, "client.pem": next.client.cert, "client.key": next.client.key });
  store.secrets.files.follow("", "").reread();
  expect(`${await store.get("key")}`).toBe("content");
});

describe.skipIf(NO_S3)("the bucket's rights", () => {
  const without = (policy, action) =>
    policy
      .map((one) => ({ ...one, Action: one.Action.filter((name) => name !== action) }))
      .filter((one) => one.Action.length);

  test.each(["s3:ListBucket", "s3:GetObject", "s3:PutObject"])("a missing %s is found", async (action) => {
    const { place, where, user } = await restricted();
    const store = await openStore({ ...where, ...(await user(without(leastPolicy(BUCKET, place.prefix), action))) });
    await expect(store.verify({})).rejects.toThrow(`Grant ${action} for the prefix "${place.prefix}/"`);
    expect(await place.keys()).toEqual([]);
  });

  test("a store that ignores conditions is found, before a run and after one, and nothing is left", async () => {
    const place = await s3Place();
    const endpoint = await s3Proxy(() => (status) => (status === 412 ? 200 : status));
    const store = await openStore({ ...place.options, endpoint });
    await expect(store.verify({ existing: "marker" })).rejects.toThrow("ignores conditional puts");
    expect(await place.keys()).toEqual([]);
    await place.put("marker", "kept");
    await expect(store.verify({ existing: "marker" })).rejects.toThrow("ignores conditional puts");
    expect(await (await openStore(place.options)).verify({ existing: "marker" })).toBe(true);
    expect([await place.keys(), `${await place.get("marker")}`]).toEqual([["marker"], "kept"]);
  });

  test("the least policy serves a source, a sink and an Iceberg table, and check --connect tells it from less", async () => {
    const { place, where, user } = await restricted();
    await place.put("in/rows.csv", idsCsv(5));
    const [out, lake] = [`${place.prefix}/out`, `${place.prefix}/lake`];
    const policy = leastPolicy(BUCKET, `${place.prefix}/in`, out, lake);
    const avro = JSON.stringify({ type: "record", name: "Row", fields: [{ name: "id", type: "long" }] });
    const schema = join(tempDir({ "row.avsc": avro }), "row.avsc");
    const api = await startApi();
    const configOf = (keys) => ({
      request: { url: `${api.url}/{id}` },
      source: {
        type: "file",
        path: `s3://${BUCKET}/${place.prefix}/in/*.csv`,
        schema,
        endpoint: where.endpoint,
        ...keys,
      },
      sinks: [
        { type: "s3", ...where, prefix: out, ...keys },
        { type: "iceberg", table: "lake.shop.rows", create_table: true, ...where, prefix: lake, ...keys },
      ],
    });
    const least = configOf(await user(policy));
    const [enough, less] = await Promise.all(
      [least, configOf(await user(without(policy, "s3:PutObject")))].map((config) =>
        project(config).cli("check", "--connect"),
      ),
    );

    expect([enough.code, less.code], enough.stderr).toEqual([0, 1]);
    expect(less.stderr.match(/Grant s3:PutObject/g)).toHaveLength(2);
    expect(await place.keys()).toEqual(["in/rows.csv"]);
    const job = localProject(least);
    expect(await job.run()).toMatchObject({ ok: 5 });
    expect(await job.run()).toMatchObject({ ok: 0 });
  });
});
