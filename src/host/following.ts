import { sleep } from '../util/clock.js';
import { errorMessage, ignore } from '../util/errors.js';
import { takeDisk, type HandoverNeeds } from './handover.js';
import type { HostDisk } from './host-disk.js';

/** How long after a forwarded write this host asks for the disk. */
const FOLLOW_AFTER_MS = 500;
const RETRY_AFTER_MS = 5000;

/** Moves a disk's ownership to where its clients are, so that requests need not be forwarded for long. */
export class Following {
  private readonly running = new Set<HostDisk>();

  constructor(
    private readonly needs: HandoverNeeds & {
      readonly config: { readonly balance: { readonly isAutomatic: boolean } };
    },
  ) {}

  /** Called several times a second for each disk. */
  check(disk: HostDisk): void {
    const { config, peers } = this.needs;
    const { router } = disk;
    // A client on another machine is equally far from every host, so the balancer chooses the owner of its disk.
    if (router.hasNewRemoteClient && config.balance.isAutomatic)
      peers.here({ command: 'welcome', disk: disk.name }).catch(ignore);
    router.hasNewRemoteClient = false;
    if (router.hasForwardedWrite && !this.running.has(disk)) void this.follow(disk);
  }

  /**
   * Only a write moves a disk. In a live migration, the target connects and reads while the guest still runs on the
   * source, and the disk should stay there until the guest has moved.
   */
  private async follow(disk: HostDisk): Promise<void> {
    const { clock, logger } = this.needs.env;
    this.running.add(disk);
    await sleep(clock, FOLLOW_AFTER_MS);
    disk.router.hasForwardedWrite = false;
    await takeDisk(this.needs, disk, 'writes').catch((error: unknown) => {
      logger.warn({ disk: disk.name, cause: errorMessage(error) }, 'could not bring the disk to its guest; forwarding');
      return sleep(clock, RETRY_AFTER_MS);
    });
    this.running.delete(disk);
  }
}
