import { FatalError } from "../../../core/errors.js";
import type { Connection } from "../connection.js";
import { StatementError, SYNTAX_ERROR } from "../errors.js";
import { quoteName } from "../sql.js";

/** By the name of a table, a view or an engine: privileges on it, under the names that SHOW GRANTS gives them. */
export type Grants = Map<string, string[]>;

type Holds = (privilege: string, table: string) => Promise<boolean>;

export const ON_ENGINE = "TABLE ENGINE";

const NAME = "(`(?:[^`\\\\]|\\\\.)*`\\*?|[^\\s.`]+)";
const RULE = new RegExp(`^(GRANT|REVOKE) (?!GRANT OPTION )(.+?) ON ${NAME}\\.${NAME} (?:TO|FROM) `);

/** The privilege that a clause of ALTER TABLE needs. */
export function privilegeOf(clause: string): string {
  const [verb, noun] = clause.split(" ");
  if (noun === "SETTING") return "ALTER SETTINGS";
  return noun === "TTL" ? "ALTER TTL" : `ALTER ${verb} ${noun}`;
}

/** Throws if the user lacks any of the grants, with the statements that give them. It changes nothing. */
export async function checkGrants(connection: Connection, needed: Grants, server: string): Promise<void> {
  const [user, database] = await connection.onlyRow<[string, string]>("SELECT currentUser(), currentDatabase()");
  const target = (table: string): string =>
    needed.get(table)?.includes(ON_ENGINE) ? table : `${quoteName(database)}.${quoteName(table)}`;
  const asked: Holds = async (privilege, table) =>
    (await connection.column(`CHECK GRANT ${privilege} ON ${target(table)}`))[0] === "1";
  // CHECK GRANT is newer than the least version.
  const holds = await asked("SELECT", "any").then(
    () => asked,
    (error) =>
      error instanceof StatementError && error.code === SYNTAX_ERROR
        ? shownGrants(connection, database)
        : Promise.reject(error),
  );
  const statements: string[] = [];
  for (const [table, privileges] of needed) {
    const missing: string[] = [];
    for (const privilege of new Set(privileges)) if (!(await holds(privilege, table))) missing.push(privilege);
    if (missing.length > 0) statements.push(`GRANT ${missing.join(", ")} ON ${target(table)} TO ${quoteName(user)};`);
  }
  if (statements.length > 0)
    throw new FatalError(
      `on ${server}, the user ${quoteName(user)} lacks grants that a run needs. An administrator can give them with:\n${statements.join("\n")}`,
    );
}

/** Spares a run the calls before its first insert. Only a plain "no" counts, since a guess must not stop a run. */
export async function checkInsertGrant(connection: Connection, table: string, server: string): Promise<void> {
  // The grant may be on single columns.
  const [holds] = await connection.column(`CHECK GRANT INSERT(request_id) ON ${quoteName(table)}`).catch(() => []);
  if (holds === "0") await checkGrants(connection, new Map([[table, ["INSERT"]]]), server);
}

/** Goes by SHOW GRANTS, for the user and for each of the user's roles. */
async function shownGrants(connection: Connection, database: string): Promise<Holds> {
  const roles = await connection.column("SELECT arrayJoin(enabledRoles())");
  const grantees = ["CURRENT_USER", ...roles.map(quoteName)];
  const lists = await Promise.all(grantees.map((grantee) => connection.column(`SHOW GRANTS FOR ${grantee}`)));
  const groups = new Map(
    await connection.rows<[string, string | null]>("SELECT privilege, parent_group FROM system.privileges"),
  );
  // system.privileges gives only the nearest group.
  const covers = (granted: string, privilege: string): boolean => {
    const group = groups.get(privilege) ?? "";
    const above = group.startsWith("ALTER ") ? ["ALTER TABLE", "ALTER"] : [];
    return ["ALL", privilege, group, ...above].includes(granted);
  };
  const names = (pattern: string, name: string): boolean => pattern === "*" || pattern.replaceAll("`", "") === name;
  // A later line narrows an earlier one, so the last that applies decides.
  const isGrantedIn = (lines: string[], privilege: string, table: string): boolean =>
    lines
      .findLast((line) => {
        const [, , granted = "", ofDatabase = "", ofTable = ""] = RULE.exec(line) ?? [];
        const isListed = granted.split(", ").some((one) => one && covers(one, privilege));
        return isListed && names(ofDatabase, database) && names(ofTable, table);
      })
      ?.startsWith("GRANT") ?? false;
  // SHOW GRANTS does not say whether the server asks for grants on engines.
  return async (privilege, table) =>
    privilege === ON_ENGINE || lists.some((lines) => isGrantedIn(lines, privilege, table));
}
