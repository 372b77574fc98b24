import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { checkConfig } from "../../../../src/config/load.js";
import { configSchema } from "../../../../src/config/schema.js";
import { systemClock } from "../../../../src/core/clock.js";
import { compile } from "../../../../src/plan/plan.js";
import { startApi } from "../../../support/api.js";
import { makeCertificates, NO_OPENSSL } from "../../../support/certificates.js";
import { BROKERS, NO_SERVERS } from "../../../support/kafka.js";
import { project, tempDir } from "../../../support/project.js";
import { frame } from "../../../support/registry.js";
import { record } from "../../../support/schemas.js";
import { until } from "../../../support/wait.js";
import { newTopic } from "./setup.js";

const SCHEMA = { id: 1, schema: JSON.stringify(record({ id: "int" })) };
const fromFile = (name) => `$\{file:${name}}`;

/** A registry that has every id, and quotes a login that it refuses. */
async function startRegistry(accepts, options = {}) {
  return startApi((call) => {
    if (accepts(call)) return { body: SCHEMA };
    return { status: 401, body: { error_code: 401, message: `Unauthorized: ${call.headers.authorization}` } };
  }, options);
}

async function open(registry, dir = tempDir()) {
  const source = { type: "kafka", brokers: "127.0.0.1:1", topic: "t", format: "avro", registry };
  const plan = compile(checkConfig({ name: "t", source }, dir, {}, configSchema), {});
  const logs = [];
  const decoder = await plan.source.createDecoder({
    runtime: { clock: systemClock, log: (_, line) => logs.push(line) },
  });
  onTestFinished(() => decoder.close());
  await decoder.open();
  // Each new id makes a call to the registry.
  const read = async (id) =>
    (await decoder.read(Buffer.concat([frame(id), Buffer.of(2)]), new AbortController().signal)).text;
  return { read, logs };
}

describe("a login to the registry", () => {
  test("from a file waits for the new token once the old one is refused, and sends the config's headers", async () => {
    let wanted = "Bearer first-token";
    const { url, calls } = await startRegistry(({ headers }) => headers.authorization === wanted);
    const dir = tempDir({ token: "first-token\n" });
    const auth = { type: "bearer", token: fromFile("token") };
    const { read, logs } = await open({ url, auth, headers: { "Target-SR-Cluster": "lsrc-1" } }, dir);

    wanted = "Bearer second-token";
    const row = read(2);
    await until(() =>
      logs.some((line) => /waiting for the schema registry.*refuses the token in registry.auth.token/.test(line)),
    );
    writeFileSync(join(dir, "token"), "second-token\n");
    expect(await row).toBe('{"id":1}');
    expect(calls.at(-1).headers["target-sr-cluster"]).toBe("lsrc-1");
    expect(logs.join()).not.toContain("first-token");
  });

  test("uses a password that has rotated", async () => {
    let wanted = "me:first-password";
    const { url } = await startRegistry(({ headers }) => headers.authorization === `Basic ${btoa(wanted)}`);
    const dir = tempDir({ password: "first-password" });
    const { read } = await open({ url, username: "me", password: fromFile("password") }, dir);
    wanted = "me:second-password";
    writeFileSync(join(dir, "password"), "second-password");
    expect(await read(2)).toBe('{"id":1}');
  });

  test.skipIf(NO_OPENSSL)("uses a client certificate that has rotated", async () => {
    const dir = tempDir();
    const { ca, server } = makeCertificates(dir);
    let wanted = "client";
    const tls = { ...server, ca, requestCert: true };
    const { url } = await startRegistry(({ socket }) => socket.getPeerCertificate().subject.CN === wanted, { tls });
    const { read } = await open({ url, tls: { ca: "ca.pem", cert: "client.pem", key: "client.key" } }, dir);
    wanted = "server";
    for (const ending of ["pem", "key"]) copyFileSync(join(dir, `server.${ending}`), join(dir, `client.${ending}`));
    expect(await read(2)).toBe('{"id":1}');
  });

  test("by OAuth keeps its token, renews a refused one, and waits while the token endpoint is down", async () => {
    let [issued, wanted, outages] = [0, 1, 0];
    const provider = await startApi(() =>
      outages-- > 0 ? { status: 503 } : { body: { access_token: `token-${++issued}`, expires_in: 3600 } },
    );
    const { url } = await startRegistry(({ headers }) => headers.authorization === `Bearer token-${wanted}`);
    const auth = { type: "oauth2", token_url: provider.url, client_id: "me", client_secret: "a-secret" };
    const { read, logs } = await open({ url, auth });
    await read(2);
    expect(issued).toBe(1);

    [wanted, outages] = [2, 1];
    expect(await read(3)).toBe('{"id":1}');
    expect(logs.join()).toMatch(/waiting for the schema registry.*the token endpoint.*503/);
  });

  test.each([
    [{}, "refuses a call with no login"],
    [{ username: "me", password: "wrong-secret" }, "refuses the login in registry.username and registry.password"],
    [{ auth: { type: "bearer", token: "wrong-secret" } }, "refuses the token in registry.auth.token"],
  ])("that is refused names the server and the key, and not the secret: %j", async (login, reason) => {
    const { url } = await startRegistry(() => false);
    const { message } = await open({ url, ...login }).catch((error) => error);
    expect(message).toContain(`the schema registry at ${url} ${reason} (HTTP 401`);
    expect(message).not.toMatch(new RegExp(`wrong-secret|${btoa("me:wrong-secret")}`));
  });

  test("names the registry when the token endpoint refuses the client", async () => {
    const provider = await startApi(() => ({ status: 401, body: { error: "invalid_client" } }));
    const auth = { type: "oauth2", token_url: provider.url, client_id: "me", client_secret: "a-secret" };
    await expect(open({ url: "http://127.0.0.1:1", auth })).rejects.toThrow(
      /schema registry at http:..127.0.0.1:1 with registry.auth: the token endpoint at .*invalid_client/,
    );
  });
});

test.skipIf(NO_SERVERS)("check --connect finds a registry that refuses", async () => {
  const [{ url }, topic] = [await startRegistry(() => false), await newTopic()];
  const registry = { url, auth: { type: "bearer", token: "wrong-secret" } };
  const job = project({ source: { type: "kafka", brokers: BROKERS, topic: topic.name, registry } });
  const { code, stdout, stderr } = await job.cli("check", "--connect");
  expect([code, stdout + stderr]).toEqual([1, expect.stringContaining("refuses the token in registry.auth.token")]);
});
