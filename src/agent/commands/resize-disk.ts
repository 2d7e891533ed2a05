import { dirname } from 'node:path';
import { pageMapOf } from '../../catalog/page-map.js';
import { isAttached } from '../../catalog/snapshots.js';
import { finishesWithin } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import { formatSize } from '../../util/units.js';
import type { ClusterAgent } from '../agent.js';
import type { Host } from '../../host/host.js';
import { tooLarge } from '../../datastore/drivers.js';
import { causeOf, finish, retryBriefly, throwUnchanged, unchanged, UnfinishedError } from '../../util/outcome.js';
import { findForOwning } from '../../engine/owned-disk.js';
import type { OwnedDisk } from '../../engine/owned-disk.js';
import type { RequestOf } from '../../api/requests.js';
import { checkRoomToPreallocate, isPreallocated, preallocate } from '../../storage/allocation.js';

/** A copy's datastore that is silent does not stop a resize. */
const COPY_LIMIT_MS = 2000;

/** The image grows first, and the disk takes its size from the image when it is opened again. */
export function resizeDisk(agent: ClusterAgent, request: RequestOf<'resize'>): Promise<void> {
  const { sizeBytes } = request;
  const { host } = agent;
  return agent.atOwner(request, ignore, async (disk, owned) => {
    const imageBytes = await check(host, owned, sizeBytes).catch(throwUnchanged);
    let hasGrown = false;
    // Inside the release, so that this host cannot open the disk at a size that is then taken back.
    const releasing = disk.release(host.id, async (current) => {
      if (current !== owned || owned.keeper.moveSwitch.hasSwitched) return;
      if (imageBytes < sizeBytes) await grow(host, owned, imageBytes, sizeBytes);
      hasGrown = true;
    });
    await releasing.catch((error: unknown) => {
      if (!hasGrown) throw unchanged(error);
    });
    const state = `disk ${disk.name} cannot be opened again yet, and has the size of its image once it can`;
    // A move may have replaced the image meanwhile.
    if ((await finish(host.env.clock, state, () => disk.reach())).sizeBytes < sizeBytes)
      await resizeDisk(agent, request);
  });
}

/** Refuses all that can be foreseen, and gives the image's present size. */
async function check(host: Host, { disk, entry, keeper }: OwnedDisk, sizeBytes: number): Promise<number> {
  const { env, platform, storage } = host;
  if (sizeBytes < disk.sizeBytes) {
    throw new UsageError(
      `disk ${entry.name} has ${formatSize(disk.sizeBytes)}, and a disk can only grow. Nothing was changed.`,
    );
  }
  // Tried first, so that storage that is down does not take a working disk with it.
  const { image } = await findForOwning(host, await storage.readDisk(entry.name));
  await image.close();
  const isFile = image.tryLockRound !== undefined;
  if (image.sizeBytes > sizeBytes || (!isFile && image.sizeBytes < sizeBytes)) {
    throw new ForebayError(
      `the image of disk ${entry.name} has ${image.sizeBytes} bytes, not ${sizeBytes}. Nothing was changed. ` +
        'Grow a device or export first, and give its size.',
    );
  }
  if (isFile && image.sizeBytes < sizeBytes) {
    for (const { image: path } of pageMapOf(entry.record).parts)
      if ((await platform.holdsFile?.(dirname(path), sizeBytes)) === false) throw tooLarge(path, sizeBytes);
  }
  // These grow when they are next opened, and destaging would wait for one that cannot.
  const copies = keeper.history.current.mirrors.filter((it) => isAttached(it) && !it.until);
  for (const { image: path } of copies.flatMap((it) => it.move?.parts ?? [it])) {
    const trying = Promise.resolve(platform.holdsFile?.(dirname(path), sizeBytes)).catch(ignore);
    if ((await finishesWithin(env.clock, COPY_LIMIT_MS, trying)) && (await trying) === false)
      throw tooLarge(path, sizeBytes);
  }
  return image.sizeBytes;
}

/** Grows all of the image's files or none. It holds the image's lock, so no later owner has written what it cuts off. */
async function grow(host: Host, { disk, entry }: OwnedDisk, fromBytes: number, toBytes: number): Promise<void> {
  const { env, platform } = host;
  const pageMap = pageMapOf(entry.record);
  const added = { offset: fromBytes, length: toBytes - fromBytes };
  const isAllocating = await isPreallocated(host, pageMap, fromBytes);
  if (isAllocating) await checkRoomToPreallocate(host, pageMap, toBytes);
  await disk.destager.underLock(async () => {
    const begun: string[] = [];
    try {
      for (const { image } of pageMap.parts) {
        begun.push(image);
        await platform.growImage(image, toBytes);
      }
      if (isAllocating) await preallocate(host, pageMap, added);
    } catch (error) {
      const shrink = (image: string): Promise<void> =>
        retryBriefly(env.clock, () => disk.log.lease.held().then(() => platform.shrinkImage?.(image, fromBytes)));
      const outcomes = await Promise.allSettled(begun.map(shrink));
      if (outcomes.every(({ status }) => status === 'fulfilled')) throw error;
      throw new UnfinishedError(
        `${causeOf(error)} The image of disk ${entry.name} may have grown, and its data is safe. ` +
          'Run the command again once its datastores work.',
      );
    }
  });
}
