import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { apicurioServer } from "./apicurio.js";
import { clickhouseServer } from "./clickhouse.js";
import { mysqlWithTls, postgresqlWithTls } from "./databases/with-tls.js";
import { icebergRestServer } from "./iceberg-rest/server.js";
import { kafkaServer } from "./kafka.js";
import { mariadbServer } from "./mariadb.js";
import { minioServer } from "./minio.js";
import { type Need, provide } from "./need.js";
import { APICURIO, CLICKHOUSE, ICEBERG_REST, KAFKA, MARIADB, MINIO, MYSQL, POSTGRESQL, PYTHON } from "./needs.js";
import { isRunning, type ProcessRef, stopProcess } from "./processes.js";
import { seaweedfsServer } from "./seaweedfs.js";
import type { Server } from "./server.js";

interface Service {
  name: string;
  /** The environment variable that holds its address. */
  variable: string;
  need: Need;
  create(dir: string): Promise<Server>;
}

const SERVICES: Service[] = [
  { name: "Kafka", variable: "KAFKA_BROKERS", need: KAFKA, create: kafkaServer },
  { name: "ClickHouse", variable: "CLICKHOUSE_URL", need: CLICKHOUSE, create: clickhouseServer },
  { name: "MinIO", variable: "S3_ENDPOINT", need: MINIO, create: minioServer },
  { name: "Apicurio", variable: "REGISTRY_URL", need: APICURIO, create: apicurioServer },
  { name: "SeaweedFS", variable: "ICEBERG_URL", need: PYTHON, create: seaweedfsServer },
  { name: "IcebergREST", variable: "ICEBERG_REST_URL", need: ICEBERG_REST, create: icebergRestServer },
  { name: "PostgreSQL", variable: "POSTGRESQL_URL", need: POSTGRESQL, create: postgresqlWithTls },
  { name: "MySQL", variable: "MYSQL_URL", need: MYSQL, create: mysqlWithTls },
  { name: "MariaDB", variable: "MARIADB_URL", need: MARIADB, create: mariadbServer },
];

type Started = ProcessRef & Pick<Server, "address" | "variables">;

/** A set of servers whose data and process ids are kept in one folder. */
export class Stack {
  constructor(private readonly dir: string) {}

  /** Starts each service that is neither running nor named in `given`. Returns what it had to skip, and why. */
  async up(given: NodeJS.ProcessEnv = {}): Promise<Map<Need, string>> {
    const skipped = new Map<Need, string>();
    const wanted: Service[] = [];
    for (const service of SERVICES) {
      if (given[service.variable] || this.running(service)) continue;
      const unmet = provide(service.need);
      // A download blocks this process. If Ctrl-C ended the download, the signal's handler gets its turn here.
      await setImmediate();
      if (unmet) skipped.set(service.need, unmet);
      else wanted.push(service);
    }
    // The servers start side by side. A failure is thrown only when all are recorded, so that `down` finds each one.
    for (const outcome of await Promise.allSettled(wanted.map((service) => this.start(service))))
      if (outcome.status === "rejected") throw outcome.reason;
    return skipped;
  }

  async down(): Promise<void> {
    for (const service of SERVICES) {
      const started = this.running(service);
      if (started) await stopProcess(started);
    }
    rmSync(this.dir, { recursive: true, force: true });
  }

  env(): Record<string, string> {
    return Object.fromEntries(
      SERVICES.flatMap((service) => {
        const started = this.running(service);
        return started ? Object.entries({ [service.variable]: started.address, ...started.variables }) : [];
      }),
    );
  }

  private async start(service: Service): Promise<void> {
    const dir = join(this.dir, service.name);
    rmSync(dir, { recursive: true, force: true });
    mkdirSync(dir, { recursive: true });
    const { start, address, variables } = await service.create(dir);
    // It is recorded before it answers, so that `down` also finds a server whose start was interrupted.
    await start((ref) => writeFileSync(this.record(service), JSON.stringify({ ...ref, address, variables })));
  }

  private record(service: Service): string {
    return join(this.dir, `${service.name}.json`);
  }

  private running(service: Service): Started | undefined {
    if (!existsSync(this.record(service))) return undefined;
    const started = JSON.parse(readFileSync(this.record(service), "utf8")) as Started;
    return isRunning(started) ? started : undefined;
  }
}
