/** Reads heartbeat files. Each holds one block of JSON, which its host rewrites with every beat. */
import { join } from 'node:path';
import { z } from 'zod';
import { withAligned } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, type Files } from '../io/files.js';
import { heartbeatDirectory } from '../storage/pool-registry.js';
import { sleep } from '../util/clock.js';
import { parseJson } from '../util/document.js';
import { unlessMissing } from '../util/errors.js';
import { hostInfoSchema, type HostInfo } from './messages.js';

export const BEAT_EVERY_MS = 500;
/**
 * A host has stopped when its file stays the same for this many of the watcher's own beats. Beats are counted and not
 * seconds, so that a pause of the watcher or a pool that hangs does not make a live host look dead.
 */
export const SILENT_BEATS = 5;

export interface Beat {
  readonly text: string;
  /** Undefined while the file has been created and not yet written. */
  readonly info: HostInfo | undefined;
  /** The newest format that its host can read. */
  readonly format: number | undefined;
}

/** Reads a heartbeat of any format, because a host that runs a newer Forebay is alive too and must keep its disks. */
export async function readBeat(files: Files, path: string): Promise<Beat> {
  const file = await files.open(path, 'read');
  const text = await withAligned(BLOCK_BYTES, async (block) => {
    if ((await file.size()) < BLOCK_BYTES) return '';
    await file.read(block, 0);
    return block.toString().trimEnd();
  }).finally(() => file.close());
  const json = parseJson(text);
  return { text, info: hostInfoSchema.safeParse(json).data, format: formatSchema.safeParse(json).data?.format };
}

const formatSchema = z.object({ format: z.int() });

/** Returns the hosts whose heartbeats change while it watches. It is for a command that has no heartbeat of its own. */
export async function watchHeartbeats(
  env: Environment,
  roots: readonly string[],
  cluster: string,
): Promise<HostInfo[]> {
  const readAll = async (): Promise<Beat[]> => {
    const beats: Beat[] = [];
    for (const directory of roots.map((root) => heartbeatDirectory(root, cluster)))
      for (const host of (await unlessMissing(env.files.list(directory))) ?? [])
        beats.push(await readBeat(env.files, join(directory, host)));
    return beats.filter(({ info }) => info && !info.left);
  };
  const before = await readAll();
  if (before.length === 0) return [];
  await sleep(env.clock, SILENT_BEATS * BEAT_EVERY_MS);
  return (await readAll()).flatMap(({ text, info }) => (before.some((it) => it.text === text) ? [] : info!));
}
