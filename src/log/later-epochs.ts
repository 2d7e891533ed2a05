/** Finds epochs in a pool that a disk's record does not know. They show that the catalog is older than the pool. */
import { join } from 'node:path';
import { withAligned } from '../io/buffers.js';
import { BLOCK_BYTES, listIfAny, type Files } from '../io/files.js';
import { unlessMissing } from '../util/errors.js';
import { diskIdIn } from './frame.js';
import { epochNumberIn } from './layout.js';

/**
 * Gives the directory of a used epoch above `lastKnown`. An owner makes segments and the reserve only once
 * the catalog names its epoch. So an epoch that has only registers never got into the catalog, and proves nothing.
 */
export async function findLaterEpoch(files: Files, log: string, lastKnown: number): Promise<string | undefined> {
  for (const name of await listIfAny(files, log)) {
    if ((epochNumberIn(name) ?? 0) <= lastKnown) continue;
    if ((await listIfAny(files, join(log, name))).some((it) => it === 'reserve' || it.endsWith('.seg')))
      return join(log, name);
  }
  return undefined;
}

/** Finds out which disk each log in a pool belongs to, without the catalog. That never changes, so it is remembered. */
export class LogOwners {
  private readonly diskIds = new Map<string, Promise<string | undefined>>();

  /** @param directory holds the logs of one cluster */
  constructor(
    private readonly files: Files,
    private readonly directory: string,
  ) {}

  /** Leaves out the logs that a salvage has put aside, and those that have no epoch. */
  async findAll(): Promise<{ log: string; diskId: string }[]> {
    const names = (await listIfAny(this.files, this.directory)).filter((name) => /^[0-9a-f]{32}$/.test(name));
    const found = await Promise.all(
      names.map(async (name) => {
        const log = join(this.directory, name);
        const diskId = await this.diskIdOf(log);
        return diskId === undefined ? [] : { log, diskId };
      }),
    );
    return found.flat();
  }

  private async diskIdOf(log: string): Promise<string | undefined> {
    const reading = this.diskIds.get(log) ?? readDiskId(this.files, log);
    this.diskIds.set(log, reading);
    let diskId: string | undefined;
    try {
      return (diskId = await reading);
    } finally {
      if (diskId === undefined) this.diskIds.delete(log);
    }
  }
}

/** The disk that a log belongs to, unless none of its epochs has a whole head. */
export async function readDiskId(files: Files, log: string): Promise<string | undefined> {
  for (const name of (await listIfAny(files, log)).filter((it) => epochNumberIn(it) !== undefined)) {
    const head = await unlessMissing(files.open(join(log, name, 'head'), 'read'));
    if (!head) continue;
    const diskId = await withAligned(BLOCK_BYTES, async (block) =>
      (await head.size()) < BLOCK_BYTES ? undefined : head.read(block, 0).then(() => diskIdIn(block)),
    ).finally(() => head.close());
    if (diskId !== undefined) return diskId;
  }
  return undefined;
}
