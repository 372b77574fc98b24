import type { WrittenCredential } from "../core/secrets.js";

/** A shorter value occurs in ordinary text by chance, and results keep it too. */
const MIN_LENGTH = 8;
const MARK = /\0[^\0]*\0/g;

/**
 * Replaces each credential of the config with the name of its key, and back. An API may repeat a credential in a link
 * to its next page. The log must not hold that credential, and the next run needs the whole link.
 */
export class CredentialMarks {
  private readonly byMark = new Map<string, string>();

  constructor(written: WrittenCredential[]) {
    const spelled = written.flatMap(({ path, value }, at) => {
      const earlier = written.slice(0, at).filter((one) => one.path.join() === path.join());
      const key = `${path.join(".")} ${earlier.length}`;
      const spellings = {
        plain: value,
        url: encodeURIComponent(value.toWellFormed()),
        json: JSON.stringify(value).slice(1, -1),
      };
      return value.length < MIN_LENGTH
        ? []
        : Object.entries(spellings).map(([how, text]) => ({ mark: `\0${key} ${how}\0`, text }));
    });
    // Longest first, so that a credential which contains another is replaced whole.
    for (const { mark, text } of spelled.sort((a, b) => b.text.length - a.text.length)) this.byMark.set(mark, text);
  }

  /** The result can be filled again only if the text had no NUL. */
  cut(text: string): string {
    let marked = text;
    for (const [mark, value] of this.byMark) if (marked.includes(value)) marked = marked.replaceAll(value, mark);
    return marked;
  }

  /** Throws if today's config lacks one of the keys. */
  fill(marked: string): string {
    return marked.replace(MARK, (mark) => {
      const value = this.byMark.get(mark);
      if (value === undefined) throw new Error("the config has no such credential");
      return value;
    });
  }
}
