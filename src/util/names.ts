import { UsageError } from './errors.js';

export function isName(text: string): boolean {
  return /^[A-Za-z0-9][\w.-]{0,63}$/.test(text);
}

/** Checks the name of a cluster, host, pool, datastore or disk. It is safe in a path, a Redis key and an argument. */
export function parseName(text: string): string {
  if (isName(text)) return text;
  throw new UsageError(
    `${JSON.stringify(text.slice(0, 80))} is not a name. Use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit.`,
  );
}
