/** Whether a group of snapshots exists is decided by one file in the catalog, which can be made only once. */
import { dirname, join } from 'node:path';
import { z } from 'zod';
import type { Snapshot } from '../catalog/snapshots.js';
import { decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { unlessMissing } from '../util/errors.js';
import { makeDurableDirectory, publishOnce } from '../io/files.js';
import type { Storage } from '../storage/storage.js';

const decisionSchema = z.object({ writer: idSchema, isCommitted: z.boolean() });

/** Gives the decision that stands, which may be another's. */
export async function decideGroup(storage: Storage, group: string, isCommitted: boolean): Promise<boolean> {
  const env = storage.catalogEnv;
  const path = pathOf(storage, group);
  const writer = env.randomId();
  // Under a bare mount point, each host would make a decision of its own that no other sees.
  await storage.identity.checkPresent();
  await makeDurableDirectory(env.files, dirname(path));
  const isFirst = await publishOnce(env.files, path, encodeDocument({ writer, isCommitted }), writer);
  await storage.identity.checkPresent();
  if (isFirst) return isCommitted;
  return (await readDecision(storage, group)) ?? decideGroup(storage, group, isCommitted);
}

/** Gives `undefined` only if the catalog is there and holds no decision. */
export async function readDecision(storage: Storage, group: string): Promise<boolean | undefined> {
  const { files } = storage.catalogEnv;
  const path = pathOf(storage, group);
  const text = await unlessMissing(files.readText(path));
  await storage.identity.checkPresent();
  if (text === undefined) return undefined;
  // Whoever made it may have died before its name was durable.
  await files.syncDirectory(dirname(path));
  return decodeDocument(path, text, decisionSchema).isCommitted;
}

/** Only for a group that all its disks have stored as committed. One that was called off must stay so. */
export function forgetDecision(storage: Storage, group: string): Promise<void> {
  return storage.catalogEnv.files.remove(pathOf(storage, group));
}

/** Leaves out those whose group has not been committed. */
export async function withoutUndecided(storage: Storage, snapshots: readonly Snapshot[]): Promise<Snapshot[]> {
  const exists = await Promise.all(snapshots.map(async (it) => !it.isPending || readDecision(storage, it.group!)));
  return snapshots.filter((_, at) => exists[at]);
}

function pathOf({ catalog }: Storage, group: string): string {
  return join(catalog.path, 'groups', `${group}.json`);
}
