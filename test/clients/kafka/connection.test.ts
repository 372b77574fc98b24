import { describe, expect, onTestFinished, test } from "vitest";
import { KafkaClient } from "../../../src/clients/kafka/client.js";
import { Connection } from "../../../src/clients/kafka/connection.js";
import { loadConfig } from "../../../src/config/load.js";
import { configSchema } from "../../../src/config/schema.js";
import { startApi } from "../../support/api.js";
import { BROKERS, createTopic, NO_SERVERS } from "../../support/kafka.js";
import { startKafkaProxy } from "../../support/kafka-proxy.js";
import { tempDir } from "../../support/project.js";
import { forever, until } from "../../support/wait.js";

const bearer = (keys) => ({ sasl: { mechanism: "oauthbearer", ...keys } });

test.each([
  [{ brokers: "::1:9092" }, "[address]:port for IPv6"],
  [{ brokers: "kafka:90920" }, "a port up to 65535"],
  [{ sasl: { mechanism: "gssapi" } }, "oauthbearer"],
  [{ sasl: { mechanism: "plain", username: "u" } }, "password"],
  [bearer({ token_url: "https://login.test" }), 'needs "token", or else "token_url" and "client_id"'],
  [bearer({ token: "t", scope: "kafka" }), 'has no effect beside "token"'],
  [bearer({ token: "t", extensions: { logical_cluster: "a" } }), "letters only"],
  [bearer({ token: "t", extensions: { pool: "a\u0001auth=b" } }), "printable ASCII"],
])("the config %j is refused", (keys, problem) => {
  const config = { name: "p", source: { type: "kafka", brokers: "[::1]:9092, kafka:9092", topic: "t", ...keys } };
  const dir = tempDir({ "p.json": JSON.stringify(config) });
  expect(() => loadConfig(`${dir}/p.json`, {}, configSchema)).toThrow(problem);
});

test("a server of another protocol is named at its first bytes", async () => {
  const connection = new Connection(`127.0.0.1:${(await startApi()).port}`, undefined, "rowcall");
  await expect(connection.request(18, 0, Buffer.alloc(0), 60_000)).rejects.toThrow(
    "does not answer in Kafka's protocol",
  );
});

describe.skipIf(NO_SERVERS)("the link to a broker", () => {
  async function setUp() {
    const [topic, proxy] = [await createTopic(1), await startKafkaProxy(BROKERS)];
    const client = new KafkaClient({ brokers: [proxy.address], topic: topic.name });
    onTestFinished(() => client.close());
    const ask = (timeoutMs) => client.link(proxy.address).send({ api: "ListGroups", request: {}, timeoutMs });
    return { proxy, client, ask };
  }

  test("gives up a fetch as soon as another request finds that the broker hangs", async () => {
    const { proxy, client, ask } = await setUp();
    proxy.onRequest = (api) => api !== "ApiVersions" && forever;
    const failures = [];
    client
      .fetch(proxy.address, new Map([[0, { offset: 0, leaderEpoch: -1 }]]), 0)
      .catch((error) => failures.push(error));
    await until(() => proxy.requests.includes("Fetch"));

    const timeout = await ask(10).catch((error) => error);
    expect(await until(() => failures[0])).toBe(timeout);
  });

  test("sends nothing for as long as a quota asks", async () => {
    const { proxy, ask } = await setUp();
    const times = [];
    proxy.onAnswer = (api, bytes) =>
      api === "ListGroups" && times.push(performance.now()) && bytes.writeInt32BE(300, 8);
    await ask(5000);
    await ask(5000);
    expect(times[1] - times[0]).toBeGreaterThan(290);
  });
});
