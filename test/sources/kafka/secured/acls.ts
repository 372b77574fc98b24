import { expect, test } from "vitest";
import { unsignedToken } from "../../../../scripts/services/kafka.js";
import { check } from "../../../../src/cli/commands/check.js";
import { generate } from "../../../../src/cli/commands/generate.js";
import { reset } from "../../../../src/cli/commands/reset.js";
import { systemClock } from "../../../../src/core/clock.js";
import { RangeTopic } from "../../../../src/sources/database/range-topic.js";
import { GroupWatcher } from "../../../../src/sources/kafka/group-watcher.js";
import { startApi } from "../../../support/api.js";
import { topicNamed } from "../../../support/kafka.js";
import { startKafkaProxy } from "../../../support/kafka-proxy.js";
import { spawnCli, uniqueName } from "../../../support/project.js";
import { commandOn, localKafkaProject, logged } from "../../../support/projects/local-kafka.js";
import { localProject } from "../../../support/run.js";
import { until } from "../../../support/wait.js";

/** The ACLs here are those that docs/kafka/connecting.md states. Each test has a new user, who begins with none. */
export function aclTests(secured) {
  function newUser() {
    const user = uniqueName();
    const sasl = { mechanism: "oauthbearer", token: unsignedToken(user, 3000) };
    return {
      login: { brokers: [secured.at("SASL_PLAINTEXT")], sasl },
      allow: (...acls) => secured.allow(user, ...acls),
    };
  }
  const checked = (job, changes) => commandOn(job, check, { connect: true }, changes);
  const lacks = (acl) => ({ code: 1, output: expect.stringContaining(`Give it the ACL ${acl}.`) });
  const named = (name) => topicNamed(name, 1, { brokers: secured.broker.address });

  test("check names each ACL that a source lacks, and every command works with just the stated ones", async () => {
    const [topic, { login, allow }] = [await secured.topic(3), newUser()];
    const job = localKafkaProject(topic, await startApi(), { source: login });
    const [onTopic, onGroup] = [`topic ${topic.name}`, `group ${job.name}`];

    expect(await checked(job)).toMatchObject(lacks(`Describe on the ${onTopic}`));
    await allow(`Describe ${onTopic}`);
    expect(await checked(job)).toMatchObject(lacks(`Read on the ${onTopic}`));
    await allow(`Read ${onTopic}`);
    expect(await checked(job)).toMatchObject(lacks(`Read on the ${onGroup}`));
    await allow(`Describe ${onGroup}`);
    expect(await checked(job)).toMatchObject(lacks(`Read on the ${onGroup}`));
    await expect(job.run()).rejects.toThrow(`Read on the ${onGroup}`);
    await allow(`Read ${onGroup}`);
    expect(await checked(job)).toMatchObject({ code: 0 });
    const { groups } = await topic.admin((admin) => admin.listGroups());
    expect(groups.map(({ groupId }) => groupId)).not.toContain(job.name);
    expect(await job.run()).toMatchObject({ ok: 3 });

    await expect(commandOn(job, generate, { count: 2 })).rejects.toThrow(`Write on the ${onTopic}`);
    await allow(`Write ${onTopic}`);
    await commandOn(job, generate, { count: 2 });
    const watcher = new GroupWatcher({ ...login, topic: topic.name, group: job.name });
    expect([await watcher.positions(), await watcher.retentionMs()]).toMatchObject([
      [{ committed: 3, lag: 2 }],
      undefined,
    ]);
    await allow(`DescribeConfigs ${onTopic}`);
    expect(await watcher.retentionMs().finally(() => watcher.close())).toBe(7 * 86_400_000);

    await allow(`Read ${onGroup}.replay.`);
    const replayed = await spawnCli(["replay", "pipeline.json", "--to", "3", "--force", "--json"], { cwd: job.dir })
      .done;
    expect(replayed).toMatchObject({ code: 0, summary: { ok: 3 } });

    await expect(commandOn(job, reset, { yes: true })).rejects.toThrow(`Delete on the ${onGroup}`);
    await allow(`Delete ${onGroup}`, `Delete ${onGroup}.replay.`);
    await commandOn(job, reset, { yes: true });
    expect(await topic.committed(job.name)).toEqual([-1]);
  });

  test("a pipeline runs with Read on its topic and its group, and Write on its sink's topic", async () => {
    const [topic, copy, { login, allow }] = [await secured.topic(3), await secured.topic(0), newUser()];
    const job = localKafkaProject(topic, await startApi(), {
      source: login,
      sinks: [{ type: "kafka", ...login, topic: copy.name }],
    });
    await allow(`Read topic ${topic.name}`, `Read group ${job.name}`, `Write topic ${copy.name}`);

    expect(await checked(job)).toMatchObject({ code: 0 });
    expect(await copy.ends()).toEqual([0]);
    expect(await job.run()).toMatchObject({ ok: 3 });
    expect([await copy.ends(), logged(job, "warn")]).toEqual([[3], []]);
  });

  test("check names each ACL that a sink lacks, also for its failed rows, and makes no topic", async () => {
    const [name, { login, allow }] = [uniqueName(), newUser()];
    const job = localProject({ sinks: [{ type: "kafka", ...login, topic: name }] }, { "rows.csv": "id\n1\n" });

    await allow(`Describe topic ${name}`);
    expect(await checked(job)).toMatchObject(lacks(`Create on the topic ${name}`));
    await allow(`Create topic ${name}`);
    expect(await checked(job)).toMatchObject(lacks(`Write on the topic ${name}`));
    await allow(`Write topic ${name}`);
    expect(await checked(job)).toMatchObject(lacks(`Describe on the topic ${name}.failed`));
    await allow(`Write topic ${name}.`, `Create topic ${name}.`);
    expect(await checked(job)).toMatchObject({ code: 0 });
    expect((await named(name).admin((admin) => admin.listTopics())).filter((one) => one.startsWith(name))).toEqual([]);
    await job.run();
    expect(await named(name).ends()).toEqual([1]);
  });

  test("a table's range topic is checked for what split needs, and then for what a worker needs", async () => {
    const [topic, { login, allow }] = [uniqueName(), newUser()];
    const options = { ...login, topic, group: topic, session_timeout: 10_000 };
    const ranges = new RangeTopic(options, { clock: systemClock, log() {} });

    await allow(`Write topic ${topic}`);
    await expect(ranges.verify()).rejects.toThrow(`Create on the topic ${topic}`);
    await allow(`Create topic ${topic}`);
    await ranges.verify();
    await ranges.send({ name: "monday", keyRanges: [{}] }, 1);
    await allow(`Read topic ${topic}`);
    await expect(ranges.verify()).rejects.toThrow(`Read on the group ${topic}`);
    await allow(`Read group ${topic}`);
    await ranges.verify();
    expect(await ranges.latest().finally(() => ranges.close())).toMatchObject({ name: "monday" });
  });

  test("check finds a session timeout that the broker refuses, and does not rebalance a live group", async () => {
    const [topic, api] = [await secured.topic(1), await startApi()];
    const proxy = await startKafkaProxy(secured.broker.address);
    const job = localKafkaProject(topic, api, { source: { brokers: proxy.address } });
    const count = (name) => proxy.requests.filter((asked) => asked === name).length;
    job.start();
    await until(() => api.calls.length === 1);
    const [source, syncs] = [{ ...job.config.source, brokers: topic.brokers }, count("SyncGroup")];

    expect(await checked(job, { source })).toMatchObject({ code: 0 });
    expect((await checked(job, { source: { ...source, session_timeout: "1s" } })).output).toContain(
      'refused a "session_timeout" of 1 s',
    );
    const beats = count("Heartbeat");
    await until(() => count("Heartbeat") >= beats + 2);
    expect(count("SyncGroup")).toBe(syncs);
  });
}
