import { sleep } from '../util/clock.js';
import { errorMessage, ignore } from '../util/errors.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { HostDisk } from './host-disk.js';
import { takeDisk } from './handover.js';

/** How long after a forwarded write this host asks for the disk. */
const FOLLOW_AFTER_MS = 500;

/** Has a disk's ownership follow its clients. */
export class Following {
  private readonly running = new Set<HostDisk>();

  constructor(private readonly agent: ClusterAgent) {}

  /** Called often. */
  check(disk: HostDisk): void {
    if (disk.router.hasNewcomer) this.welcome(disk);
    if (disk.router.forwardedWrite && !this.running.has(disk)) void this.follow(disk);
  }

  /** The balancer chooses the owner for a remote client. */
  private welcome(disk: HostDisk): void {
    const { config, id } = this.agent.host;
    disk.router.hasNewcomer = false;
    if (config.balance.isAutomatic) this.agent.at(id)({ command: 'welcome', disk: disk.name }).catch(ignore);
  }

  /** Ownership follows the writes. Never a connection or a read: in a live migration, those come early. */
  private async follow(disk: HostDisk): Promise<void> {
    const { clock, logger } = this.agent.host.env;
    this.running.add(disk);
    await sleep(clock, FOLLOW_AFTER_MS);
    disk.router.forwardedWrite = false;
    await takeDisk(this.agent, disk, 'writes').catch((error: unknown) => {
      logger.warn({ disk: disk.name, cause: errorMessage(error) }, 'could not bring the disk to its guest; forwarding');
      return sleep(clock, 10 * FOLLOW_AFTER_MS);
    });
    this.running.delete(disk);
  }
}
