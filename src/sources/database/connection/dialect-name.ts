/** MariaDB counts as `mysql`. */
export type DialectName = "postgresql" | "mysql" | "sqlserver" | "oracle";
