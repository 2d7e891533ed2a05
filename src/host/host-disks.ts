import type { Peers } from '../api/peers.js';
import type { Request, Result } from '../api/requests.js';
import type { OwnedDisk } from '../engine/control.js';
import { finishesWithin, sleep } from '../util/clock.js';
import type { ProgressListener } from '../util/progress.js';
import { HostDisk, type HostDiskNeeds } from './host-disk.js';
import { OpeningQueue } from './opening-queue.js';
import { retryIfReplaced } from './running-commands.js';

/** How long a disk that is being closed is given before a command looks for its next owner. */
const CLOSING_MS = 200;
const IDLE_LIMIT_MS = 1000;

type DiskRequest = Extract<Request, { disk: string }>;

/** Keeps a `HostDisk` for each disk that this host has been asked for, and takes a command to its disk's owner. */
export class HostDisks {
  private readonly disks = new Map<string, HostDisk>();
  private readonly openings: OpeningQueue;
  isStopping = false;

  constructor(
    private readonly needs: HostDiskNeeds,
    private readonly peers: Pick<Peers, 'at'>,
  ) {
    this.openings = new OpeningQueue(needs.env.clock);
  }

  get(name: string): HostDisk | undefined {
    return this.disks.get(name);
  }

  values(): IterableIterator<HostDisk> {
    return this.disks.values();
  }

  /** Disks are never forgotten, so the caller must have found the name in the catalog, or be about to store it there. */
  ensure(name: string): HostDisk {
    const disk = this.disks.get(name) ?? new HostDisk(this.needs, this.openings, name);
    if (this.isStopping) disk.stop();
    this.disks.set(name, disk);
    return disk;
  }

  /** The disks that are open on this host. */
  owned(): HostDisk[] {
    return [...this.disks.values()].filter((disk) => disk.owned);
  }

  /**
   * Calls `here` if this host owns the command's disk, and otherwise passes the command to the host that does.
   * @param here keeps handovers waiting until it ends, or calls `letGo`. After a `ReplacedError` the command starts again.
   */
  atOwner<Asked extends DiskRequest>(
    request: Asked,
    onProgress: ProgressListener,
    here: (disk: HostDisk, owned: OwnedDisk, letGo: () => void) => Promise<Result<Asked['command']>>,
  ): Promise<Result<Asked['command']>> {
    return retryIfReplaced(this.needs.env.clock, async () => {
      await this.needs.storage.readDisk(request.disk);
      const disk = this.ensure(request.disk);
      const owner = await disk.reachAfterHandover();
      if (!disk.owned) {
        // A link that only this command needed would make the owner think that the disk has a client.
        disk.checkLink();
        return this.peers.at(owner)(request, onProgress);
      }
      const letGo = disk.commands.begin();
      try {
        return await here(disk, disk.owned, letGo);
      } finally {
        letGo();
      }
    });
  }

  /** Like `atOwner`, for a command that only reads or waits, and so can follow its disk from owner to owner. */
  atOwnerUntilDone<Asked extends DiskRequest>(
    request: Asked,
    onProgress: ProgressListener,
    here: (owned: OwnedDisk) => Promise<Result<Asked['command']>>,
  ): Promise<Result<Asked['command']>> {
    return this.atOwner(request, onProgress, (disk, owned, letGo) => {
      letGo();
      return here(owned).catch(async (error: unknown) => {
        if (!owned.control.snapshots.isOver) throw error;
        await sleep(this.needs.env.clock, CLOSING_MS).then(() => disk.settled());
        return this.atOwnerUntilDone(request, onProgress, here);
      });
    });
  }

  /** Gives a disk's last connections a moment to close. */
  async untilIdle(disk: HostDisk): Promise<void> {
    const closed = [...disk.writers.sessions].map((session) => session.connection.closed);
    await finishesWithin(this.needs.env.clock, IDLE_LIMIT_MS, Promise.all(closed));
  }
}
