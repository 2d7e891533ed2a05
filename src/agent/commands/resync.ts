/**
 * `forebay mirror resync` makes a split copy a mirror again. The copy is a disk of its own by then, perhaps on another
 * host. So its owner first sets it back to the split and removes it from the catalog (`returnCopy`). The source's owner
 * then takes the image back (`resync`), and has to copy only what the source has written since the split.
 */
import type { RequestOf } from '../../api/requests.js';
import type { ClusterEntry } from '../../catalog/catalog.js';
import { hasOwnSnapshots } from '../../copy/restore.js';
import { ReplacedError } from '../../engine/control.js';
import { isMarked, markImage } from '../../storage/image-marks.js';
import { finish } from '../../util/outcome.js';
import type { ProgressListener } from '../../util/progress.js';
import { refusal } from '../../util/refusal.js';
import { formatSize } from '../../util/units.js';
import type { AgentParts } from '../platform/parts.js';
import { closeDrained, forgetDisk, refuseIfNeeded } from './remove-disk.js';
import { whenDisconnected } from './snapshots.js';

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'images' | 'peers' | 'disks'>;

/** Returns false, with nothing changed, if the copy has data of its own that may not be discarded. */
export function resync(
  needs: Needs,
  request: RequestOf<'resyncMirror'>,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { disks, env, peers, storage } = needs;
  const { disk: source, name, mayDiscard } = request;
  return disks.atOwner(request, onProgress, async (_, { control: { copies, snapshots }, device }) => {
    const mirror = copies.mirrors.find(name);
    const { id, disk, image, state } = mirror;
    if (state !== 'split')
      throw refusal(`mirror ${name} of disk ${source} is ${state}, not split`, 'See forebay mirror list');
    // If the copy is no longer a disk, an earlier run of this command may have returned it.
    if ((await storage.findDisk(disk))?.record.id === id) {
      const copy = { disk, id, image, source, mayDiscard, mostBytes: device.sizeBytes };
      if (!(await peers.here({ command: 'returnCopy', ...copy }, onProgress))) return false;
    }
    const unfinished = `mirror ${name} may have stopped being a disk, and does not follow its source yet. Run the command again`;
    const last = (await finish(env.clock, unfinished, () => storage.catalog.read(disk)))?.record;
    const returned = last?.id === id ? last.shared?.returned : undefined;
    if (!returned)
      throw refusal(`disk ${disk} was removed`, `Delete mirror ${name} of disk ${source}, and create a new one`);
    // Returning the copy may take longer than a handover waits. The next owner finds it returned, and goes on from here.
    if (snapshots.isOver) throw new ReplacedError(`${unfinished}.`);
    await copies.mirrors.rejoin(mirror, returned);
    return true;
  });
}

export function returnCopy(
  needs: Needs,
  request: RequestOf<'returnCopy'>,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { disk: name, id, image, source, mayDiscard, mostBytes } = request;
  const checkUnmoved = ({ record }: ClusterEntry): void => {
    if (record.image !== image || record.shared.span)
      throw refusal(`disk ${name} was moved`, `Move it back to ${image} first`);
  };
  return needs.disks.atOwner(request, onProgress, async (disk, { control, device }) => {
    const { copies, entry, settings, snapshots } = control;
    if (entry.record.id !== id) throw refusal(`disk ${name} was replaced meanwhile`, 'Try again');
    checkUnmoved(entry);
    if (device.sizeBytes > mostBytes)
      throw refusal(`disk ${name} has grown beyond its source's ${formatSize(mostBytes)}`, 'Grow the source as well');
    refuseIfNeeded(name, { vm: settings.vm, history: snapshots.history }, true);
    await whenDisconnected(needs, disk, () => copies.restore.barClients());
    try {
      const returned = await copies.restore.revertToSplit(mayDiscard, onProgress);
      if (!returned) return false;
      await closeDrained(needs, disk, onProgress);
      // The checks are repeated on the stored record, because any host could open the disk once it was closed.
      const closed = await needs.storage.readDisk(name);
      const { epoch, shared } = closed.record;
      if (epoch !== entry.record.epoch || (hasOwnSnapshots(shared.history!, id) && !mayDiscard))
        throw new ReplacedError(`disk ${name} was used meanwhile, so it is still a disk of its own. Try again.`);
      checkUnmoved(closed);
      refuseIfNeeded(name, shared, true);
      // If the copy was moved away and back, the mark beside its image no longer names the source.
      const mark = { disk: name, source };
      if (!(await isMarked(needs, image, mark))) await markImage(needs, image, mark);
      await forgetDisk(needs, closed, returned);
      return true;
    } finally {
      copies.restore.admitClients();
    }
  });
}
