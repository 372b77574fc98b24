import { expect, onTestFinished, test } from "vitest";
import { unsignedToken } from "../../../../scripts/services/kafka.js";
import { KafkaClient } from "../../../../src/clients/kafka/client.js";
import { loadConfig } from "../../../../src/config/load.js";
import { configSchema } from "../../../../src/config/schema.js";
import { FatalError, OutageError } from "../../../../src/core/errors.js";
import { compile } from "../../../../src/plan/plan.js";
import { repeated, startApi } from "../../../support/api.js";
import { makeCertificates } from "../../../support/certificates.js";
import { startKafkaProxy } from "../../../support/kafka-proxy.js";
import { tempDir } from "../../../support/project.js";
import { localKafkaProject, logged } from "../../../support/projects/local-kafka.js";
import { localProject } from "../../../support/run.js";
import { until } from "../../../support/wait.js";
import { MAPPED_LOOPBACK, NO_IPV6, PASSWORD, SECOND_PASSWORD } from "./broker.js";

/** The client of a config's source, with a clock that the test sets. */
function clientOf(source, files = {}) {
  const job = localProject({ source: { type: "kafka", ...source } }, files);
  job.write("pipeline.json", job.config);
  const plan = compile(loadConfig(`${job.dir}/pipeline.json`, {}, configSchema), {});
  const clock = { time: 0, now: () => clock.time, after: () => () => {} };
  const client = new KafkaClient(plan.source.producerOptions(), { clock, log() {} });
  onTestFinished(() => client.close());
  return { client, clock, write: job.write, attempt: () => client.describe().catch((error) => error) };
}

const LOGGED_IN = { leaders: expect.any(Map) };

export function loginTests(secured) {
  const bearer = (token_url) => ({
    mechanism: "oauthbearer",
    token_url,
    client_id: "app",
    client_secret: "app-secret",
  });

  test("OAUTHBEARER renews its token on live connections, and waits for a dead token endpoint", async () => {
    const [topic, proxy, api] = [
      await secured.topic(2),
      await startKafkaProxy(secured.at("SASL_PLAINTEXT")),
      await startApi(),
    ];
    const endpoint = await startApi(() => ({ body: { access_token: unsignedToken("worker", 3), expires_in: 1 } }));
    const sasl = { ...bearer(endpoint.url), scope: "kafka", extensions: { logicalCluster: "lkc-1" } };
    const sent = [];
    proxy.onRequest = (name, bytes) => void (name === "SaslAuthenticate" && sent.push(bytes.toString("latin1")));
    const job = localKafkaProject(topic, api, { source: { brokers: proxy.address, sasl, client_id: "billing-7" } });
    job.start();
    await until(() => api.calls.length === 2);
    const { connections } = proxy;

    await until(() => sent.length >= 2 * connections);
    expect([proxy.connections, logged(job, "warn")]).toEqual([connections, []]);
    expect(sent[0]).toContain("billing-7");
    expect(sent[0]).toContain("\x01logicalCluster=lkc-1\x01\x01");
    expect(endpoint.calls[0].body).toBe("scope=kafka&grant_type=client_credentials");

    await endpoint.stop();
    await until(() => logged(job, "warn").some((line) => /waiting for Kafka.*the token endpoint at/.test(line)));
    await topic.sendIds(2, 2);
    await endpoint.start();
    await until(async () => String(await topic.committed(job.name)) === "4", 100);
    expect(repeated(api)).toEqual([]);
  });

  test("a refused token is named and never shown, and one from an endpoint is replaced once", async () => {
    const { name } = await secured.topic(0);
    const source = { brokers: secured.at("SASL_PLAINTEXT"), topic: name };
    const expired = unsignedToken("worker", -60);
    const refusal = await clientOf({ ...source, sasl: { mechanism: "oauthbearer", token: expired } }).attempt();
    expect(refusal).toBeInstanceOf(FatalError);
    expect(refusal.message).toBe(
      `Kafka at ${source.brokers} refused "sasl.token" of the source: {"status":"invalid_token"}`,
    );

    const answering = (answer) =>
      startApi(answer).then(({ url }) => clientOf({ ...source, sasl: bearer(url) }).attempt());
    const token = (access_token) => ({ body: { access_token } });
    expect(await answering(({ nth }) => token(nth === 1 ? expired : unsignedToken("worker", 60)))).toMatchObject(
      LOGGED_IN,
    );
    expect((await answering(() => token(expired))).message).toContain('refused the token from "sasl.token_url"');
    const unknownClient = await answering(() => ({ status: 401, body: { error: "invalid_client" } }));
    expect(unknownClient).toBeInstanceOf(FatalError);
    expect(unknownClient.message).toMatch(/"sasl" of the source: the token endpoint at .*invalid_client/);
  });

  test("a token in a file is read again, and its refusal is an outage until the grace ends", async () => {
    const { name } = await secured.topic(0);
    const proxy = await startKafkaProxy(secured.at("SASL_PLAINTEXT"));
    const source = { brokers: proxy.address, topic: name, sasl: { mechanism: "oauthbearer", token: "${file:token}" } };
    const { attempt, write, clock } = clientOf(source, { token: `${unsignedToken("worker", 600)}\n` });
    const reconnectWith = async (seconds) => {
      write("token", unsignedToken("worker", seconds));
      proxy.onRequest = () => "drop";
      await attempt();
      proxy.onRequest = () => {};
      return attempt();
    };
    expect(await attempt()).toMatchObject(LOGGED_IN);

    expect(await reconnectWith(-60)).toBeInstanceOf(OutageError);
    clock.time += 80_000;
    expect(await attempt()).toBeInstanceOf(OutageError);
    expect(await reconnectWith(600)).toMatchObject(LOGGED_IN);
    clock.time += 80_000;
    expect(await reconnectWith(-60)).toBeInstanceOf(OutageError);
    clock.time += 130_000;
    expect(await attempt()).toBeInstanceOf(FatalError);
  });

  test("short sessions fail no request, also when the user name and password change", async () => {
    const { name } = await secured.topic(0);
    const proxy = await startKafkaProxy(secured.at("BRIEF"));
    const logins = [];
    proxy.onRequest = (api, bytes) => void (api === "SaslAuthenticate" && logins.push(/worker|second/.exec(bytes)[0]));
    const sasl = { mechanism: "plain", username: "${file:user}", password: "${file:password}" };
    const { client, write } = clientOf(
      { brokers: proxy.address, topic: name, sasl },
      { user: "worker", password: PASSWORD },
    );
    const busyUntil = (count) =>
      Promise.all([3, 7, 11].map((ms) => until(async () => (await client.describe()) && logins.length >= count, ms)));

    await busyUntil(2);
    expect(proxy.connections).toBe(1);
    write("user", "second");
    write("password", SECOND_PASSWORD);
    await busyUntil(4);
    // The broker refuses another user on the same connection.
    expect([logins.slice(-2), proxy.connections]).toEqual([["second", "second"], 2]);
  });

  test("a refused client certificate is named, and its files are read again", async () => {
    const { name } = await secured.topic(0);
    const { ca, client } = secured.certificates;
    const source = { brokers: secured.at("SSL"), topic: name };
    const { attempt, write } = clientOf(
      { ...source, tls: { ca, cert: "cert", key: "key" } },
      makeCertificates(tempDir()).client,
    );
    // The broker's alert may lose the race with its reset of the connection.
    await until(async () =>
      (await attempt()).message.includes(`${source.brokers} refused the client certificate in "tls.cert"`),
    );

    write("cert", client.cert);
    write("key", client.key);
    await until(async () => (await attempt()).leaders, 200);
  });

  test("a mechanism that the listener lacks is named, with those that it has", async () => {
    const sasl = { mechanism: "scram-sha-256", username: "worker", password: PASSWORD };
    const { message } = await clientOf({ brokers: secured.at("BRIEF"), topic: "t", sasl }).attempt();
    expect(message).toContain('"sasl.mechanism" is scram-sha-256, and this listener takes plain');
  });

  test.skipIf(NO_IPV6)("reads from and writes to a broker that advertises an IPv6 address", async () => {
    const [topic, copy] = [await secured.topic(3), await secured.topic(0)];
    const brokers = `${MAPPED_LOOPBACK}:${secured.ports.SIX}`;
    const job = localProject({
      source: { type: "kafka", brokers, topic: topic.name },
      sinks: [{ type: "kafka", brokers, topic: copy.name }],
    });
    await job.run();
    expect([await copy.ends(), await topic.committed(job.name), logged(job, "warn")]).toEqual([[3], [3], []]);
  });
}
