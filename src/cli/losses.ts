/** How `forebay log` and `forebay recover` print damage in a log. */
import type { Loss } from '../staging/inspect.js';

export function describeLoss({ path, problem }: Loss): string {
  return `damage in ${path}: ${problem}`;
}

/** The offset and length are null where the damage hides which part of the disk it affects. */
export function lossAsJson({ path, sequence, problem, range }: Loss): object {
  return { path, sequence, problem, offset: range?.offset ?? null, length: range?.length ?? null };
}
