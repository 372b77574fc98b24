import { denied, FatalError } from "../../../core/errors.js";
import { quoteName, quoteText } from "../sql.js";
import { assignments, type Settings } from "./settings.js";

/** The oldest version that rowcall is tested on. It is the first that can keep a projection on a ReplacingMergeTree. */
const LEAST_VERSION = { year: 24, month: 8 };

interface Setting {
  value: string;
  isFixed: boolean;
  min: string;
  max: string;
}

/** Undefined unless the server is older than the least version. A text that is no version passes. */
export function versionProblem(version: string, server: string): string | undefined {
  const [, year = Number.NaN, month = 0] = /^(\d+)\.(\d+)\./.exec(version)?.map(Number) ?? [];
  const isOld = year < LEAST_VERSION.year || (year === LEAST_VERSION.year && month < LEAST_VERSION.month);
  return isOld
    ? `${server} has version ${version}, and rowcall needs ${LEAST_VERSION.year}.${LEAST_VERSION.month} or later`
    : undefined;
}

/** The settings that a server has, and what it lets this user do with them. */
export class Profile {
  /** Its answer is one row, which no limit on rows can cut short. */
  static readonly QUERY =
    `SELECT concat(version(), '\\n', currentUser(), '\\n', arrayStringConcat(groupArray(concat(name, '\\t',
    replaceRegexpAll(value, '\\\\s', ' '), '\\t', toString(readonly), '\\t', ifNull(min, ''), '\\t', ifNull(max, ''))), '\\n'))
    FROM system.settings`;

  readonly version: string;
  readonly user: string;
  private readonly settings = new Map<string, Setting>();

  /** Takes the lines of the answer to QUERY. */
  constructor([version = "", user = "", ...lines]: string[]) {
    this.version = version;
    this.user = user;
    for (const line of lines) {
      const [name = "", value = "", isFixed, min = "", max = ""] = line.split("\t");
      this.settings.set(name, { value, isFixed: isFixed === "1", min, max });
    }
  }

  valueOf(name: string): string | undefined {
    return this.settings.get(name)?.value;
  }

  /** Those of the settings that the server has, and lets this user set. */
  permitted(wanted: Settings): Settings {
    return Object.fromEntries(
      Object.entries(wanted).filter(([name, value]) => {
        const setting = this.settings.get(name);
        if (!setting || setting.isFixed) return false;
        const { min, max } = setting;
        return !(min && Number(value) < Number(min)) && !(max && Number(value) > Number(max));
      }),
    );
  }

  /** Those of the limits that are lower than wanted, raised as far as this user may. A limit of 0 is none. */
  raised(limits: Record<string, number>): Settings {
    const higher = Object.entries(limits).flatMap(([name, wanted]) => {
      const { value, max } = this.settings.get(name) ?? {};
      return Number(value) > 0 && Number(value) < wanted ? [[name, Math.min(wanted, Number(max) || wanted)]] : [];
    });
    return this.permitted(Object.fromEntries(higher));
  }

  /** Those of the settings that the profile holds at another value. */
  refused(wanted: Settings): Settings {
    const permitted = this.permitted(wanted);
    return Object.fromEntries(
      Object.entries(wanted).filter(
        ([name, value]) => !(name in permitted) && (this.valueOf(name) ?? String(value)) !== String(value),
      ),
    );
  }

  /** Throws unless each of the settings has, or can be given, the wanted value. */
  require(wanted: Settings, server: string): void {
    const refused = this.refused(wanted);
    const held = Object.keys(refused).map((name) => `${name} = ${quoteText(this.valueOf(name) ?? "")}`);
    if (held.length === 0) return;
    throw denied(
      new FatalError(
        `on ${server}, the profile of the user ${quoteName(this.user)} does not let rowcall change ${held.join(", ")}. ` +
          `Let the user change that, or put this in the profile: ${assignments(refused)}`,
      ),
    );
  }
}
