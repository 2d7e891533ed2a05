/** A pool's directory: the file that identifies it, and where logs and caches lie in it. */
import { join } from 'node:path';
import { z } from 'zod';
import type { Environment } from '../io/environment.js';
import { makeDurableDirectory, publishOnce, type Files } from '../io/files.js';
import { decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { unlessMissing } from '../util/errors.js';

const poolSchema = z.object({ id: idSchema });

function identityPath(path: string): string {
  return join(path, 'pool.json');
}

/** The id of the pool in a directory, or `undefined` if it holds none. */
export async function readPoolId(files: Files, path: string): Promise<string | undefined> {
  const text = await unlessMissing(files.readText(identityPath(path)));
  return text === undefined ? undefined : decodeDocument(identityPath(path), text, poolSchema).id;
}

/** Makes a directory a pool unless it is one already, and returns the pool's id. */
export async function ensurePool(env: Environment, path: string): Promise<string> {
  for (;;) {
    const existing = await readPoolId(env.files, path);
    if (existing !== undefined) {
      // Whoever made it may have been killed before this step.
      await env.files.syncDirectory(path);
      return existing;
    }
    const id = env.randomId();
    await makeDurableDirectory(env.files, path);
    if (await publishOnce(env.files, identityPath(path), encodeDocument({ id }), id)) return id;
  }
}

/** @param user a host, or the disk of `forebay serve` */
export function cacheDirectory(poolPath: string, cluster: string, user: string): string {
  return join(poolPath, 'cache', cluster, user);
}

export function logDirectory(poolPath: string, cluster: string, logId: string): string {
  return join(poolPath, 'logs', cluster, logId);
}
