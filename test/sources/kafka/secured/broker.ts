import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { networkInterfaces, tmpdir } from "node:os";
import { join } from "node:path";
import kafkajs from "kafkajs";
import { afterAll, beforeAll } from "vitest";
import { kafkaServer, oauthProperties } from "../../../../scripts/services/kafka.js";
import { freePort } from "../../../../scripts/services/ports.js";
import { makeCertificates } from "../../../support/certificates.js";
import { createTopic, topicNamed } from "../../../support/kafka.js";
import { until } from "../../../support/wait.js";

export const PASSWORD = "kafka-pass-7f3a";
export const SECOND_PASSWORD = "kafka-pass-2b8e";
/** 127.0.0.1 as an IPv6 address. */
export const MAPPED_LOOPBACK = "[::ffff:127.0.0.1]";
export const NO_IPV6 = !Object.values(networkInterfaces()).some((own) => own.some(({ address }) => address === "::1"));

/** Each listener's protocol. On BRIEF a session lasts 1.5 s. */
const PROTOCOLS = {
  SSL: "SSL",
  SASL_SSL: "SASL_SSL",
  SASL_PLAINTEXT: "SASL_PLAINTEXT",
  BRIEF: "SASL_PLAINTEXT",
  SIX: "PLAINTEXT",
};

function logins(listener) {
  const prefix = `listener.name.${listener.toLowerCase()}`;
  const login = (module, options = "") => `org.apache.kafka.common.security.${module} required ${options};`;
  const users = `user_worker="${PASSWORD}" user_second="${SECOND_PASSWORD}"`;
  return {
    ...oauthProperties(listener),
    [`${prefix}.plain.sasl.jaas.config`]: login("plain.PlainLoginModule", users),
    [`${prefix}.scram-sha-256.sasl.jaas.config`]: login("scram.ScramLoginModule"),
    [`${prefix}.scram-sha-512.sasl.jaas.config`]: login("scram.ScramLoginModule"),
  };
}

/** Starts one broker with an authorizer for the whole suite. The users "worker" and "second" may use every topic and group. */
export function useSecuredBroker() {
  const secured = {
    ports: {},
    at: (listener) => `127.0.0.1:${secured.ports[listener]}`,
    async topic(rows) {
      const topic = await createTopic(1, { brokers: secured.broker.address });
      await topic.sendIds(rows);
      return topic;
    },
    /** Each ACL is spelled as "Read topic NAME". A name that ends in a dot is a prefix. */
    allow: (user, ...acls) =>
      topicNamed("", 1, { brokers: secured.broker.address }).admin(async (admin) => {
        const acl = acls.map((spelled) => aclOf(user, ...spelled.split(" ")));
        await until(() => admin.createAcls({ acl }).catch(() => false), 100);
        // The broker learns of an ACL a moment after the controller has stored it.
        await until(async () => (await admin.describeAcls(acl.at(-1))).resources.length > 0);
      }),
  };

  beforeAll(async () => {
    const dir = mkdtempSync(join(tmpdir(), "rowcall-broker-"));
    const certificates = makeCertificates(dir);
    writeFileSync(join(dir, "keystore.pem"), certificates.server.key + certificates.server.cert);
    const { ports } = Object.assign(secured, { dir, certificates });
    for (const name of Object.keys(PROTOCOLS)) ports[name] = await freePort();
    secured.broker = await kafkaServer(dir, {
      listeners: ports,
      advertised: { SIX: MAPPED_LOOPBACK },
      format: ["256", "512"].map((bits) => `--add-scram=SCRAM-SHA-${bits}=[name=worker,password=${PASSWORD}]`),
      properties: {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": join(dir, "keystore.pem"),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": join(dir, "ca.pem"),
        "listener.name.ssl.ssl.client.auth": "required",
        "listener.security.protocol.map": `CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,${Object.entries(PROTOCOLS).map((pair) => pair.join(":"))}`,
        ...logins("SASL_SSL"),
        ...logins("SASL_PLAINTEXT"),
        ...logins("BRIEF"),
        "listener.name.brief.plain.connections.max.reauth.ms": 1500,
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.brief.sasl.enabled.mechanisms": "PLAIN",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client;User:second",
      },
    });
    await secured.broker.start();
    await secured.allow("worker", "All topic *", "All group *");
  });
  afterAll(async () => {
    await secured.broker?.stop();
    rmSync(secured.dir, { recursive: true, force: true });
  });
  return secured;
}

function aclOf(user, operation, resource, resourceName) {
  const constant = (name) => name.replace(/(?<=.)[A-Z]/g, "_$&").toUpperCase();
  return {
    resourceType: kafkajs.AclResourceTypes[constant(resource)],
    resourceName,
    resourcePatternType: kafkajs.ResourcePatternTypes[resourceName.endsWith(".") ? "PREFIXED" : "LITERAL"],
    principal: `User:${user}`,
    host: "*",
    operation: kafkajs.AclOperationTypes[constant(operation)],
    permissionType: kafkajs.AclPermissionTypes.ALLOW,
  };
}
