import { apicurioJar, apicurioObstacle } from "./apicurio.js";
import { clickhouseObstacle } from "./clickhouse.js";
import { condaProgram } from "./conda.js";
import { mysqlObstacle, mysqlProgram } from "./databases/mysql.js";
import { icebergRestJars, icebergRestObstacle } from "./iceberg-rest/server.js";
import { kafkaClassPath, kafkaObstacle } from "./kafka.js";
import { mariadbObstacle } from "./mariadb.js";
import { minioObstacle, minioProgram } from "./minio.js";
import { debianPackages, type Need, program } from "./need.js";
import { postgresqlObstacle } from "./postgresql.js";
import { pythonBin, pythonObstacle } from "./python.js";

const JAVA = debianPackages("default-jdk-headless", "maven");

export const KAFKA: Need = { name: "Kafka", obstacle: kafkaObstacle, download: kafkaClassPath, remedy: JAVA };
export const APICURIO: Need = { name: "Apicurio", obstacle: apicurioObstacle, download: apicurioJar, remedy: JAVA };
export const CLICKHOUSE: Need = { name: "ClickHouse", obstacle: clickhouseObstacle, remedy: debianPackages("python3") };

export const ICEBERG_REST: Need = {
  name: "Iceberg REST",
  obstacle: icebergRestObstacle,
  download: icebergRestJars,
  remedy: JAVA,
};

export const MINIO: Need = {
  name: "MinIO",
  obstacle: minioObstacle,
  download: minioProgram,
  remedy: "conda install -c conda-forge minio-server",
};

/** SeaweedFS, and the independent readers and writers of each format. */
export const PYTHON: Need = {
  name: "Python",
  obstacle: pythonObstacle,
  download: pythonBin,
  remedy: debianPackages("python3", "python3-venv"),
};

export const POSTGRESQL: Need = {
  name: "PostgreSQL",
  obstacle: postgresqlObstacle,
  remedy: debianPackages("postgresql"),
};

export const MARIADB: Need = {
  name: "MariaDB",
  obstacle: mariadbObstacle,
  remedy: debianPackages("mariadb-server-core", "mariadb-client-core"),
};

export const MYSQL: Need = {
  name: "MySQL",
  obstacle: mysqlObstacle,
  download: mysqlProgram,
  remedy: "conda install -c conda-forge mysql-server mysql-client",
};

/** It only checks the Compose file, which needs no Docker engine. */
export const COMPOSE = condaProgram("docker-compose", "5.5.1");
export const PROMETHEUS = program("prometheus");
export const PROMTOOL = program("promtool", "prometheus");
