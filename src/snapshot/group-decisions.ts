/**
 * A group of snapshots exists on all of its disks or on none. One file in the catalog decides which, and it can be
 * created only once. The agent that leads the group tries to create it as committed, and an owner that has waited too
 * long tries to create it as called off.
 */
import { dirname, join } from 'node:path';
import { z } from 'zod';
import type { Snapshot } from '../catalog/snapshots.js';
import { makeDurableDirectory, publishOnce } from '../io/files.js';
import type { Storage } from '../storage/storage.js';
import { decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { unlessMissing } from '../util/errors.js';

const decisionSchema = z.object({ writer: idSchema, isCommitted: z.boolean() });

/** Proposes a decision, and returns the one that stands, which another host may have made first. */
export async function decideGroup(storage: Storage, group: string, isCommitted: boolean): Promise<boolean> {
  const env = storage.catalogEnv;
  const path = pathOf(storage, group);
  const writer = env.randomId();
  // If the catalog were not mounted, this host would make a decision in the empty mount point, where no other sees it.
  await storage.identity.checkPresent();
  await makeDurableDirectory(env.files, dirname(path));
  const isFirst = await publishOnce(env.files, path, encodeDocument({ writer, isCommitted }), writer);
  await storage.identity.checkPresent();
  if (isFirst) return isCommitted;
  return (await readDecision(storage, group)) ?? decideGroup(storage, group, isCommitted);
}

/** Returns whether the group is committed. It is `undefined` only if the catalog is mounted and holds no decision. */
export async function readDecision(storage: Storage, group: string): Promise<boolean | undefined> {
  const { files } = storage.catalogEnv;
  const path = pathOf(storage, group);
  const text = await unlessMissing(files.readText(path));
  await storage.identity.checkPresent();
  if (text === undefined) return undefined;
  // The host that created the file may have died before it synced the directory.
  await files.syncDirectory(dirname(path));
  return decodeDocument(path, text, decisionSchema).isCommitted;
}

/** Only for a group that all its disks have stored as committed. A group that was called off must keep its file. */
export function forgetDecision(storage: Storage, group: string): Promise<void> {
  return storage.catalogEnv.files.remove(pathOf(storage, group));
}

/** Leaves out the snapshots whose group has not been committed. */
export async function withoutUndecided(storage: Storage, snapshots: readonly Snapshot[]): Promise<Snapshot[]> {
  const exists = await Promise.all(snapshots.map(async (it) => !it.isPending || readDecision(storage, it.group!)));
  return snapshots.filter((_, at) => exists[at]);
}

function pathOf({ catalog }: Storage, group: string): string {
  return join(catalog.path, 'groups', `${group}.json`);
}
