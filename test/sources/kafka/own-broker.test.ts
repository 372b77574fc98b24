import kafkajs from "kafkajs";
import { describe, expect, test } from "vitest";
import { repeated, startApi } from "../../support/api.js";
import { NO_OPENSSL } from "../../support/certificates.js";
import { audit } from "../../support/clickhouse.js";
import { createTopic, kafkaProject, NO_JAVA, NO_SERVERS } from "../../support/kafka.js";
import { dropping, startKafkaProxy } from "../../support/kafka-proxy.js";
import { localKafkaProject, logged } from "../../support/projects/local-kafka.js";
import { gate, until } from "../../support/wait.js";
import { aclTests } from "./secured/acls.js";
import { PASSWORD, useSecuredBroker } from "./secured/broker.js";
import { loginTests } from "./secured/logins.js";

describe.skipIf(NO_SERVERS || NO_JAVA || NO_OPENSSL)("a secured broker that can be restarted", () => {
  const secured = useSecuredBroker();
  const { ports } = secured;

  describe("logins", () => loginTests(secured));
  describe("ACLs", () => aclTests(secured));

  const withSasl = (mechanism, password = PASSWORD) => ({
    brokers: [`127.0.0.1:${ports.SASL_SSL}`],
    tls: { ca: secured.certificates.ca },
    sasl: { mechanism, username: "worker", password },
  });

  async function runWith(source) {
    const topic = await createTopic(1, { brokers: secured.broker.address });
    await topic.sendIds(5);
    return kafkaProject(topic, await startApi(), { source }).run("--to-end");
  }

  test.each(["plain", "scram-sha-256", "scram-sha-512"])("reads over TLS with SASL %s", async (mechanism) => {
    expect(await runWith(withSasl(mechanism))).toMatchObject({ code: 0, summary: { ok: 5 } });
  });

  test("reads with a client certificate", async () => {
    const source = {
      brokers: [`localhost:${ports.SSL}`],
      tls: { ca: secured.certificates.ca, ...secured.certificates.client },
    };
    expect(await runWith(source)).toMatchObject({ code: 0, summary: { ok: 5 } });
  });

  test("names a wrong password, without showing it, and an unknown authority", async () => {
    const refused = await runWith(withSasl("scram-sha-256", "wrong-pass-91c2"));
    expect(refused).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/Kafka at 127.0.0.1:\d+ refused .*sasl.password.* of the source/),
    });
    expect(refused.stderr).not.toContain("wrong-pass-91c2");
    expect(await runWith({ ...withSasl("plain"), tls: true })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("certificate"),
    });
  });

  test.each(["plain", "scram-sha-512"])("a connection that drops during a %s login is an outage", async (mechanism) => {
    const topic = await createTopic(1, { brokers: secured.broker.address });
    await topic.sendIds(5);
    const proxy = await startKafkaProxy(`127.0.0.1:${ports.SASL_PLAINTEXT}`);
    const source = { brokers: proxy.address, sasl: withSasl(mechanism).sasl };
    // Once at the start, and then twice on the connection for fetches.
    proxy.onRequest = dropping("SaslAuthenticate", 1);
    proxy.onAnswer = (api) => {
      if (api !== "FindCoordinator") return;
      proxy.onRequest = dropping("SaslAuthenticate", 2);
      proxy.onAnswer = () => {};
    };
    const job = localKafkaProject(topic, await startApi(), { source });

    expect(await job.run()).toMatchObject({ ok: 5 });
    expect(logged(job, "warn")).toEqual([expect.stringContaining("waiting for Kafka")]);
  });

  test("a listener that wants other settings is named as the likely cause", async () => {
    const run = async (source) => localKafkaProject({ name: "t" }, await startApi(), { source }).run();
    const hint = 'other "tls" or "sasl" settings';

    await expect(run({ brokers: `127.0.0.1:${ports.SASL_PLAINTEXT}` })).rejects.toThrow(hint);
    await expect(run({ brokers: secured.broker.address, tls: true })).rejects.toThrow(hint);
    await expect(run({ brokers: secured.broker.address, sasl: withSasl("plain").sasl })).rejects.toThrow(hint);
  });

  test("a consumer that dies inside a live process ends the process with exit 1", async () => {
    const topic = await createTopic(1, { brokers: secured.broker.address });
    await topic.sendIds(5);
    const pipeline = kafkaProject(topic, await startApi(), { source: withSasl("plain") });
    const worker = pipeline.worker();
    await until(() => worker.storedRows() === 5);

    const denial = {
      resourceType: kafkajs.AclResourceTypes.GROUP,
      resourceName: pipeline.name,
      resourcePatternType: kafkajs.ResourcePatternTypes.LITERAL,
      principal: "User:worker",
      host: "*",
      operation: kafkajs.AclOperationTypes.ALL,
      permissionType: kafkajs.AclPermissionTypes.DENY,
    };
    await topic.admin((admin) => admin.createAcls({ acl: [denial] }));

    expect(await worker.done).toMatchObject({ code: 1, stderr: expect.stringContaining("GROUP_AUTHORIZATION_FAILED") });
  });

  test("a broker that is killed and restarted loses and repeats nothing", async () => {
    const topic = await createTopic(2, { brokers: secured.broker.address });
    await topic.sendIds(2000);
    const killed = gate();
    const api = await startApi(async ({ id }) => void (id >= 1000 && (await killed.opened)));
    const pipeline = kafkaProject(topic, api);
    const worker = pipeline.worker();
    await until(() => worker.storedRows() === 1000);

    await secured.broker.stop();
    killed.open();
    await until(() => /waiting for Kafka/.test(worker.stderr));
    await secured.broker.start();
    await until(() => topic.ends().catch(() => false), 500);
    await topic.sendIds(1000, 2000);

    await until(async () => String(await topic.committed(pipeline.name).catch(() => [])) === "1500,1500", 500);
    expect(await audit(pipeline.name)).toEqual({ results: 3000, ids: 3000, own: 3000 });
    expect(repeated(api)).toEqual([]);
    expect((await worker.kill("SIGTERM")).code).toBe(0);
  });
});
