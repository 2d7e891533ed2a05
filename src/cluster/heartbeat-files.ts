/** A heartbeat as it is stored: one block of JSON that its host rewrites again and again. */
import { join } from 'node:path';
import { z } from 'zod';
import { withAligned } from '../io/buffers.js';
import { sleep } from '../util/clock.js';
import { parseJson } from '../util/document.js';
import type { Environment } from '../io/environment.js';
import { unlessMissing } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Files } from '../io/files.js';
import { hostInfoSchema } from './messages.js';
import type { HostInfo } from './messages.js';

export const BEAT_EVERY_MS = 500;
/** Counted in this host's own beats, so that neither its own pause nor a hung pool makes another look silent. */
export const SILENT_BEATS = 5;

export interface Beat {
  readonly text: string;
  /** Missing while the file is being made. */
  readonly card: HostInfo | undefined;
  /** The newest format that its host can read. */
  readonly format: number | undefined;
}

/** @param root a shared pool, or the catalog */
export function heartbeatDirectory(root: string, cluster: string): string {
  return join(root, 'hosts', cluster);
}

/** Reads it whatever its format: a newer host is alive too, and must keep its disks. */
export async function readBeat(files: Files, path: string): Promise<Beat> {
  const file = await files.open(path, 'read');
  const text = await withAligned(BLOCK_BYTES, async (block) => {
    if ((await file.size()) < BLOCK_BYTES) return '';
    await file.read(block, 0);
    return block.toString().trimEnd();
  }).finally(() => file.close());
  const json = parseJson(text);
  return { text, card: hostInfoSchema.safeParse(json).data, format: formatSchema.safeParse(json).data?.format };
}

const formatSchema = z.object({ format: z.int() });

/** Gives the hosts that are alive, for a tool that keeps no heartbeat of its own. */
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
    return beats.filter(({ card }) => card && !card.left);
  };
  const before = await readAll();
  if (before.length === 0) return [];
  await sleep(env.clock, SILENT_BEATS * BEAT_EVERY_MS);
  return (await readAll()).flatMap(({ text, card }) => (before.some((it) => it.text === text) ? [] : card!));
}
