import type { Files } from './files.js';
import { Turns } from './parallel.js';

/** A view with at most `places` calls in flight. A call on a hung mount keeps its thread, and other mounts need some. */
export function boundedFiles(files: Files, places: number): Files {
  const turns = new Turns(places);
  const bound = <T extends object>(target: T): T =>
    Object.fromEntries(
      Object.entries(target).map(([name, call]: [string, (...given: unknown[]) => Promise<unknown>]) => [
        name,
        (...given: unknown[]) => turns.take(() => call(...given)),
      ]),
    ) as T;
  const bounded = bound(files);
  return { ...bounded, open: async (path, mode) => bound(await bounded.open(path, mode)) };
}
