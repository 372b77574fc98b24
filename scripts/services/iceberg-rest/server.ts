import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { javaObstacle, mavenJars, SMALL_JVM } from "../maven.js";
import { freePort, HOST } from "../ports.js";
import { defineServer, isInstalled, type Server } from "../server.js";

const VERSION = "1.10.0";
const FOLDER = `iceberg-rest-${VERSION}`;
const SOURCE = fileURLToPath(new URL("RestCatalogServer.java", import.meta.url));

export function icebergRestObstacle(): string | undefined {
  // Java compiles the server's source as it starts.
  return javaObstacle(FOLDER) ?? (isInstalled("javac") ? undefined : "Java's compiler is not installed");
}

/** The folder of Iceberg's jars, downloaded on first use. */
export function icebergRestJars(): string {
  return mavenJars(FOLDER, [`org.apache.iceberg:iceberg-core:${VERSION}`, "org.xerial:sqlite-jdbc:3.50.3.0"]);
}

/** Iceberg's own REST handlers. The server asks for no login, and puts a table that names no location under `dir`. */
export async function icebergRestServer(dir: string): Promise<Server> {
  const port = await freePort();
  const address = `http://${HOST}:${port}`;
  const jvm = [...SMALL_JVM, "-Xmx256m", `-Djava.io.tmpdir=${dir}`, "-cp", join(icebergRestJars(), "*")];
  return defineServer({
    address,
    dir,
    command: "java",
    args: [...jvm, SOURCE, HOST, `${port}`, dir],
    ready: async () => (await fetch(`${address}/v1/namespaces`)).ok,
  });
}
