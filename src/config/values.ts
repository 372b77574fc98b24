import { z } from "zod";

// A value that comes from a variable is text, so numbers and booleans are accepted as text too.

/** Text that is replaced when the config is loaded. */
type Variable = `${string}\${${string}}${string}`;
type WrittenNumber = number | `${number}` | Variable;
type WrittenFlag = boolean | "true" | "false" | Variable;

function numeric(value: WrittenNumber): unknown {
  return typeof value === "string" && /^-?\d+(\.\d+)?$/.test(value) ? Number(value) : value;
}

export function integer(min: number, max: number): z.ZodType<number, WrittenNumber> {
  const error = `must be a whole number from ${min} to ${max}`;
  return z.preprocess(
    numeric,
    z.number({ error }).refine((n) => Number.isInteger(n) && n >= min && n <= max, error),
  );
}

export const positive: z.ZodType<number, WrittenNumber> = z.preprocess(
  numeric,
  z.number("must be a number").positive("must be above 0"),
);

export const flag: z.ZodType<boolean, WrittenFlag> = z.preprocess(
  (value: WrittenFlag) => (value === "true" || value === "false" ? value === "true" : value),
  z.boolean(),
);

/** Parses a number with a unit, such as 30s or 10MB. */
function quantity(units: Record<string, number>, max: string, example: string): z.ZodType<number, string> {
  const read = (text: string): number => {
    const [, amount, unit = ""] = /^(\d+(?:\.\d+)?) ?([a-zA-Z]+)$/.exec(text) ?? [];
    return Math.ceil(Number(amount) * (units[unit] ?? Number.NaN));
  };
  const error = `must be a number above 0 with a unit (${Object.keys(units).join(", ")}), such as ${example}`;
  return z
    .string({ error })
    .transform(read)
    .refine((value) => value > 0, { error, abort: true })
    .refine((value) => value <= read(max), `must be at most ${max}`);
}

const TIME_UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** In milliseconds. */
export const duration = quantity(TIME_UNITS, "24d", "30s");

/** In milliseconds. It may be longer than a timer can wait. */
export const longDuration = quantity(TIME_UNITS, "31d", "1m");

/** In milliseconds. ClickHouse's TTL counts whole seconds, and overflows in the year 2106. */
export const age = quantity(TIME_UNITS, "10000d", "90d").refine((ms) => ms % 1000 === 0, "must be whole seconds");

/** As a config would give it, in the largest unit that fits. */
export function spellDuration(ms: number): string {
  const [unit, length] = Object.entries(TIME_UNITS).findLast(([, one]) => ms % one === 0) ?? ["ms", 1];
  return `${ms / length}${unit}`;
}

/** In bytes. */
export function size(max: string): z.ZodType<number, string> {
  return quantity(
    { B: 1, KB: 2 ** 10, KiB: 2 ** 10, MB: 2 ** 20, MiB: 2 ** 20, GB: 2 ** 30, GiB: 2 ** 30 },
    max,
    "10MB",
  );
}

export const text = z.string().min(1, "must not be empty");

/** A list. A single value counts as a list of one. */
export function listOf<T extends z.ZodType>(member: T): z.ZodType<z.output<T>[], z.input<T> | z.input<T>[]> {
  const asList = (value: z.input<T> | z.input<T>[]): unknown =>
    ["string", "number", "boolean"].includes(typeof value) ? [value] : value;
  return z.preprocess(asList, z.array(member).min(1, "must not be empty"));
}

export const httpUrl = z
  .string()
  .refine(
    (url) => /^https?:\/\//i.test(url) && URL.canParse(url),
    "must be a URL that starts with http:// or https://",
  );

/** Corrects the letter case, which other programs insist on. */
export const timeZone = z.string().transform((name, context) => {
  try {
    const known = new Intl.DateTimeFormat("en", { timeZone: name }).resolvedOptions().timeZone;
    return known.toLowerCase() === name.toLowerCase() ? known : name;
  } catch {
    context.addIssue({ code: "custom", message: "must be a time zone such as UTC or Asia/Tehran" });
    return z.NEVER;
  }
});

/** Turns what `compile` throws into a config error at the value. */
export function compiles<T>(compile: (value: T) => unknown): (value: T, context: z.RefinementCtx) => void {
  return (value, context) => {
    try {
      compile(value);
    } catch (error) {
      context.addIssue({ code: "custom", message: (error as Error).message });
    }
  };
}

/** A section that also accepts `true` (use the defaults) and `false` (off). */
export function switchable<T extends z.ZodType>(
  section: T,
  byDefault: boolean,
): z.ZodPrefault<z.ZodType<z.output<T> | undefined, z.input<T> | WrittenFlag>> {
  const asSection = (value: z.input<T> | WrittenFlag): unknown => {
    if (value === true || value === "true") return {};
    return value === false || value === "false" ? undefined : value;
  };
  return z.preprocess(asSection, section.optional()).prefault(byDefault as never);
}
