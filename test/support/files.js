/**
 * Lists directory trees that a running agent may be changing. A recursive `readdirSync` fails when a directory is removed
 * between the listing of its parent and its own, so tests use these functions in its place.
 */
import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';

/** Only `directory` itself must exist, so that a mistyped path does not pass for an empty one. */
function walk(directory) {
  return readdirSync(directory, { withFileTypes: true }).flatMap((entry) => {
    const found = { path: join(directory, entry.name), isFile: entry.isFile() };
    try {
      return entry.isDirectory() ? [found, ...walk(found.path)] : [found];
    } catch (error) {
      if (error.code === 'ENOENT') return [];
      throw error;
    }
  });
}

/** The sorted paths of the regular files at any depth. Each starts with `directory`. */
export function filesIn(directory) {
  return walk(directory)
    .flatMap(({ path, isFile }) => (isFile ? [path] : []))
    .sort();
}

/** The sorted paths of everything at any depth, directories included, relative to `directory`. */
export function namesIn(directory) {
  return walk(directory)
    .map(({ path }) => relative(directory, path))
    .sort();
}
