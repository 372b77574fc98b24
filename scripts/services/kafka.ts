import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { javaObstacle, mavenJars, SMALL_JVM } from "./maven.js";
import { freePort, HOST } from "./ports.js";
import { accepts, defineServer, runOrThrow, type Server } from "./server.js";

const VERSION = "4.4.0";
const JARS = `kafka-${VERSION}`;

/** Why no broker can be started on this machine, if so. */
export function kafkaObstacle(): string | undefined {
  return javaObstacle(JARS);
}

/** The class path of the broker and the Java client, downloaded on first use. */
export function kafkaClassPath(version = VERSION): string {
  const jars = [`org.apache.kafka:kafka_2.13:${version}`, "org.slf4j:slf4j-simple:1.7.36"];
  return join(mavenJars(`kafka-${version}`, jars), "*");
}

interface Cluster {
  id: string;
  controllerPort: number;
}

export interface KafkaOptions {
  version?: string;
  /** More listeners, as name to port. */
  listeners?: Record<string, number>;
  /** By listener: the host that it advertises, in place of the one that it listens on. */
  advertised?: Record<string, string>;
  properties?: Record<string, string | number>;
  /** Given, the node is only a broker, with this id, in the cluster of that node. */
  join?: { cluster: Cluster; nodeId: number };
  /** Arguments for formatting the log, such as `--add-scram`. */
  format?: string[];
}

/** Properties by which a SASL listener takes the tokens of `unsignedToken`. A session ends when its token expires. */
export function oauthProperties(listener: string): Record<string, string | number> {
  const prefix = `listener.name.${listener.toLowerCase()}.oauthbearer`;
  const module = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule";
  return {
    "sasl.enabled.mechanisms": "OAUTHBEARER",
    [`${prefix}.sasl.jaas.config`]: `${module} required unsecuredLoginStringClaim_sub="broker";`,
    [`${prefix}.connections.max.reauth.ms`]: 3_600_000,
  };
}

/** A JWT with no signature, for the user `subject`. Kafka's default validator accepts it until it expires. */
export function unsignedToken(subject: string, seconds: number): string {
  const now = Date.now() / 1000;
  const claims = { sub: subject, iat: Math.min(now, now + seconds) - 1, exp: now + seconds };
  return `${[{ alg: "none" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".")}.`;
}

/** One KRaft node that keeps its log in `dir`. */
export async function kafkaServer(dir: string, options: KafkaOptions = {}): Promise<Server & { cluster: Cluster }> {
  const { join: member } = options;
  const [port, ownControllerPort] = await Promise.all([freePort(), freePort()]);
  const cluster = member?.cluster ?? { id: randomBytes(16).toString("base64url"), controllerPort: ownControllerPort };
  const controller = `${HOST}:${cluster.controllerPort}`;
  const listeners = (hosts: Record<string, string> = {}): string =>
    Object.entries({ PLAINTEXT: port, ...options.listeners })
      .map(([name, at]) => `${name}://${hosts[name] ?? HOST}:${at}`)
      .join(",");
  const properties = {
    "process.roles": member ? "broker" : "broker,controller",
    "node.id": member?.nodeId ?? 1,
    "controller.quorum.voters": `1@${controller}`,
    "controller.listener.names": "CONTROLLER",
    listeners: member ? listeners() : `${listeners()},CONTROLLER://${controller}`,
    "advertised.listeners": listeners(options.advertised),
    "listener.security.protocol.map":
      "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,SASL_PLAINTEXT:SASL_PLAINTEXT",
    "log.dirs": join(dir, "log"),
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    ...options.properties,
  };
  mkdirSync(dir, { recursive: true });
  const file = join(dir, "server.properties");
  writeFileSync(
    file,
    Object.entries(properties)
      .map(([key, value]) => `${key}=${value}\n`)
      .join(""),
  );
  const java = [...SMALL_JVM, `-Djava.io.tmpdir=${dir}`, "-cp", kafkaClassPath(options.version)];
  const clusterId = `--cluster-id=${cluster.id}`;
  runOrThrow("java", [...java, "kafka.tools.StorageTool", "format", clusterId, "-c", file, ...(options.format ?? [])]);
  const server = defineServer({
    address: `${HOST}:${port}`,
    dir,
    command: "java",
    args: [...java, "kafka.Kafka", file],
    ready: () => accepts(port),
  });
  return { ...server, cluster };
}
