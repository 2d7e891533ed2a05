/** Makes a split copy a mirror again. The source's owner leads, and the copy's owner gives the copy back. */
import { changeMirror } from '../../catalog/snapshots.js';
import type { History, MirrorCopy } from '../../catalog/snapshots.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { ForebayError } from '../../util/errors.js';
import { formatSize } from '../../util/units.js';
import type { ClusterAgent } from '../agent.js';
import { closeDrained, forgetDisk, refuseIfNeeded } from './remove-disk.js';
import { isMarked, markImage } from '../../storage/image-marks.js';
import { finish } from '../../util/outcome.js';
import { refusal } from '../../util/refusal.js';
import type { RequestOf } from '../../api/requests.js';
import type { ClusterEntry } from '../../storage/storage.js';
import { untilRestored, whileDisconnected } from './snapshots.js';
import type { SnapshotManager } from '../../snapshot/manager.js';

/** The copy is first set back to its split and taken out of the catalog, so only the source's changes are left to copy. */
export async function resync(
  agent: ClusterAgent,
  keeper: SnapshotManager,
  mirror: MirrorCopy,
  mayDiscard: boolean,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { disk, history, host } = keeper;
  const { env, storage } = host;
  const { id, name } = mirror;
  if (mirror.state !== 'split')
    throw refusal(`mirror ${name} of disk ${keeper.name} is ${mirror.state}, not split`, 'See forebay mirror list');
  if ((await storage.findDisk(mirror.disk))?.record.id === id) {
    const request = {
      command: 'returnCopy',
      disk: mirror.disk,
      id,
      image: mirror.image,
      source: keeper.name,
      mayDiscard,
      mostBytes: disk.sizeBytes,
    } as const;
    if (!(await agent.at(host.id)(request, onProgress))) return false;
  }
  const unfinished = `mirror ${name} may have stopped being a disk, and does not follow its source yet. Run the command again`;
  const last = (await finish(env.clock, unfinished, () => storage.catalog.read(mirror.disk)))?.record;
  const returned = last?.id === id ? last.shared?.returned : undefined;
  if (!returned)
    throw refusal(
      `disk ${mirror.disk} was removed`,
      `Delete mirror ${name} of disk ${keeper.name}, and create a new one`,
    );
  const rejoin = (now: History): History => {
    const { state, base } = history.mirror(id) ?? {};
    if (state !== 'split') throw new ForebayError(`mirror ${name} has changed meanwhile. See forebay mirror list.`);
    const generation = now.generation + 1;
    const fields = { id: env.randomId(), generation, sizeBytes: disk.sizeBytes, copiedBytes: 0, isBlank: false };
    const start = { state: 'copying', base: returned === 'as split' ? base : undefined } as const;
    return changeMirror({ ...now, generation }, id, { ...fields, ...start });
  };
  await keeper.promptly(history.change(rejoin));
  return true;
}

export function returnCopy(
  agent: ClusterAgent,
  request: RequestOf<'returnCopy'>,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { id, image, source, mayDiscard, mostBytes } = request;
  const checkUnmoved = ({ name, record }: ClusterEntry): void => {
    if (record.image !== image || record.shared.span)
      throw refusal(`disk ${name} was moved`, `Move it back to ${image} first`);
  };
  return agent.atOwner(request, onProgress, async (disk, { entry, keeper, shared }) => {
    const { history, name, restoration, views } = keeper;
    if (entry.record.id !== id) throw refusal(`disk ${name} was replaced meanwhile`, 'Try again');
    checkUnmoved(entry);
    if (keeper.disk.sizeBytes > mostBytes)
      throw refusal(`disk ${name} has grown beyond its source's ${formatSize(mostBytes)}`, 'Grow the source as well');
    refuseIfNeeded(name, { vm: shared.vm, history: history.current }, true);
    return whileDisconnected(agent, disk, keeper, async () => {
      const origin = history.snapshot(id);
      const isChanged = !origin || (await views.since(id)).find(0, Infinity, 1).length > 0;
      const hasSnapshots = (now: History): boolean => now.snapshots.some((it) => it.id !== id && !it.isDeleting);
      if ((isChanged || hasSnapshots(history.current)) && !mayDiscard) return false;
      if (origin && isChanged) await restoration.begin(origin, false).then(() => untilRestored(keeper, onProgress));
      await closeDrained(agent, disk, onProgress);
      const closed = await agent.host.storage.readDisk(name);
      const { epoch, shared: last } = closed.record;
      if (epoch !== entry.record.epoch || (hasSnapshots(last.history!) && !mayDiscard))
        throw new ForebayError(`disk ${name} was used meanwhile, and stays. Try again.`);
      checkUnmoved(closed);
      refuseIfNeeded(name, last, true);
      // A file that a move has made is marked only as the disk's.
      const mark = { disk: name, source };
      if (!(await isMarked(agent.host, image, mark))) await markImage(agent.host, image, mark);
      await forgetDisk(agent.host, closed, origin ? 'as split' : 'changed');
      return true;
    });
  });
}
